use std::io;

use narfs_cache::{Cache, Spool};
use narfs_protocol::wire::Input;
use tokio::io::AsyncBufReadExt;
use tokio::task::{JoinHandle, spawn_blocking};

use super::UploadError;

const BUFFER_LEN: usize = 256 << 10;

/// Puts all of `input` on disk, and shows each piece to `inspect` first.
///
/// The file has no name, so however the upload ends, nothing stays behind.
pub async fn spool(
    cache: &Cache,
    input: &mut Input<'_>,
    mut inspect: impl FnMut(&[u8]) -> Result<(), UploadError>,
) -> Result<Spool, UploadError> {
    let cache = cache.clone();
    // Each buffer is written while the next one fills.
    let (mut writing, mut buffer) = (spawn_blocking(move || cache.spool()), Vec::new());
    loop {
        let chunk = input.fill_buf().await?;
        inspect(chunk)?;
        buffer.extend_from_slice(chunk);
        let count = chunk.len();
        input.consume(count);
        if count == 0 || buffer.len() >= BUFFER_LEN {
            let (mut spool, full) = (written(writing).await?, std::mem::take(&mut buffer));
            writing = spawn_blocking(move || spool.append(&full).map(|()| spool));
        }
        if count == 0 {
            return Ok(written(writing).await?);
        }
    }
}

async fn written(writing: JoinHandle<io::Result<Spool>>) -> io::Result<Spool> {
    writing.await?
}
