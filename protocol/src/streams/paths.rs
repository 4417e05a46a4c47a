use narfs_nar::AsyncReader;
use narfs_types::PathInfo;
use tokio::io::{AsyncBufRead, AsyncWrite};

use crate::{Error, Version, wire};

/// The stream's path infos have the layout of 1.16 and later, whatever was negotiated.
const LAYOUT: Version = Version::NEWEST;

/// Reads the stream of AddMultipleToStore: a count, then each path's info and NAR.
#[derive(Debug)]
pub struct PathsReader<R> {
    input: R,
    left: u64,
}

impl<R: AsyncBufRead + Unpin + Send> PathsReader<R> {
    /// Reads the count.
    pub async fn new(mut input: R) -> Result<Self, Error> {
        Ok(Self { left: wire::decode(&mut input, LAYOUT).await?, input })
    }

    /// The next path. Its NAR must be read to the end before this is called again.
    pub async fn next_path(&mut self) -> Result<Option<(PathInfo, AsyncReader<&mut R>)>, Error> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        let info = wire::decode(&mut self.input, LAYOUT).await?;
        Ok(Some((info, AsyncReader::new(&mut self.input))))
    }
}

/// Writes the stream of AddMultipleToStore. A path's references must come before it.
#[derive(Debug)]
pub struct PathsWriter<W> {
    output: W,
    left: u64,
}

impl<W: AsyncWrite + Unpin> PathsWriter<W> {
    /// Announces `count` paths.
    pub async fn new(mut output: W, count: u64) -> Result<Self, Error> {
        wire::send(&mut output, &count, LAYOUT).await?;
        Ok(Self { output, left: count })
    }

    /// Writes one path.
    pub async fn add(
        &mut self,
        info: &PathInfo,
        nar: impl AsyncBufRead + Unpin,
    ) -> Result<(), Error> {
        self.left = self.left.checked_sub(1).ok_or_else(miscounted)?;
        wire::send(&mut self.output, info, LAYOUT).await?;
        tokio::io::copy_buf(&mut AsyncReader::new(nar), &mut self.output).await?;
        Ok(())
    }

    /// The output, if as many paths were written as announced.
    pub fn finish(self) -> Result<W, Error> {
        (self.left == 0).then_some(self.output).ok_or_else(miscounted)
    }
}

fn miscounted() -> Error {
    Error::Protocol("the number of paths differs from the count that was announced".into())
}
