use narfs_cache::Cache;
use narfs_protocol::wire::Input;
use narfs_store_client::FilePart;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufWriter};

use super::UploadError;

const BUFFER_LEN: usize = 256 << 10;

/// Puts all of `input` on disk, and shows each piece to `inspect` first.
///
/// The file has no name, so however the upload ends, nothing stays behind.
pub async fn spool(
    cache: &Cache,
    input: &mut Input<'_>,
    mut inspect: impl FnMut(&[u8]) -> Result<(), UploadError>,
) -> Result<FilePart, UploadError> {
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
    Ok(FilePart::new(file.into_inner().into_std().await, 0..len))
}
