use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use narfs_cache::Cache;
use narfs_protocol::wire::Input;
use narfs_store_client::NarFile;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufWriter};

use super::UploadError;

const BUFFER_LEN: usize = 256 << 10;

/// An upload on disk. Its file has no name, so however it ends, nothing stays behind.
pub struct Spool {
    file: File,
    pub len: u64,
}

impl Spool {
    /// Takes all of `input`, and shows each piece to `inspect` first.
    pub async fn fill(
        cache: &Cache,
        input: &mut Input<'_>,
        mut inspect: impl FnMut(&[u8]) -> Result<(), UploadError>,
    ) -> Result<Self, UploadError> {
        let mut file =
            BufWriter::with_capacity(BUFFER_LEN, tokio::fs::File::from_std(cache.scratch_file()?));
        let mut len = 0;
        while let chunk @ [_, ..] = input.fill_buf().await? {
            inspect(chunk)?;
            file.write_all(chunk).await?;
            let count = chunk.len();
            input.consume(count);
            len += count as u64;
        }
        file.flush().await?;
        Ok(Self { file: file.into_inner().into_std().await, len })
    }
}

impl NarFile for Spool {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; self.len.saturating_sub(offset).min(len as u64) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes.into())
    }
}
