use bytes::Bytes;
use narfs_nar::AsyncReader;
use narfs_types::{PathInfo, StorePath};
use tokio::io::{AsyncBufRead, AsyncWrite};

use crate::values::Paths;
use crate::wire::{self, Bool64, Constant, Tagged};
use crate::{Error, Version};

/// The format is the same at every version.
const LAYOUT: Version = Version::NEWEST;

wire_struct! {
    /// What follows the NAR in an export record. Nix ignores the signature.
    pub struct ExportTrailer {
        magic: Constant<0x4558494e>,
        path: StorePath,
        references: Paths,
        deriver: Option<StorePath>,
        signature: Option<Bytes> as Tagged<Bytes>,
    }
}

impl From<&PathInfo> for ExportTrailer {
    fn from(info: &PathInfo) -> Self {
        let PathInfo { path, references, deriver, .. } = info.clone();
        Self { magic: Constant, path, references, deriver, signature: None }
    }
}

/// Reads what `nix-store --export` writes: for each path a NAR, and only then its name.
#[derive(Debug)]
pub struct ExportReader<R> {
    input: R,
}

impl<R: AsyncBufRead + Unpin + Send> ExportReader<R> {
    /// A reader of the stream at the front of `input`.
    pub fn new(input: R) -> Self {
        Self { input }
    }

    /// The next NAR. Read it to the end, then call [`trailer`](Self::trailer).
    pub async fn next_nar(&mut self) -> Result<Option<AsyncReader<&mut R>>, Error> {
        match wire::decode::<u64>(&mut self.input, LAYOUT).await? {
            0 => Ok(None),
            1 => Ok(Some(AsyncReader::new(&mut self.input))),
            _ => Err(Error::Protocol("this is no stream of `nix-store --export`".into())),
        }
    }

    /// Reads the path, references and deriver of the NAR that was just read.
    pub async fn trailer(&mut self) -> Result<ExportTrailer, Error> {
        wire::decode(&mut self.input, LAYOUT).await
    }
}

/// Writes what `nix-store --import` reads. A path's references must come before it.
#[derive(Debug)]
pub struct ExportWriter<W> {
    output: W,
}

impl<W: AsyncWrite + Unpin> ExportWriter<W> {
    /// A writer of a stream to `output`.
    pub fn new(output: W) -> Self {
        Self { output }
    }

    /// Writes one path.
    pub async fn add(
        &mut self,
        nar: impl AsyncBufRead + Unpin,
        trailer: &ExportTrailer,
    ) -> Result<(), Error> {
        wire::send(&mut self.output, &Bool64(true), LAYOUT).await?;
        tokio::io::copy_buf(&mut AsyncReader::new(nar), &mut self.output).await?;
        wire::send(&mut self.output, trailer, LAYOUT).await
    }

    /// Ends the stream.
    pub async fn finish(mut self) -> Result<W, Error> {
        wire::send(&mut self.output, &Bool64(false), LAYOUT).await?;
        Ok(self.output)
    }
}
