use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};

const CHUNK_LEN: usize = 256 << 10;

/// A verified NAR on this machine.
pub trait NarFile: Send + Sync + 'static {
    /// Reads `len` bytes from `offset`, or fewer where the NAR ends. This call may block.
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes>;
}

impl NarFile for Bytes {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let start = offset.min(self.len() as u64) as usize;
        Ok(self.slice(start..start.saturating_add(len).min(self.len())))
    }
}

/// A range of an open file.
#[derive(Debug)]
pub struct FilePart {
    file: File,
    range: Range<u64>,
}

impl FilePart {
    /// Wraps `range` of `file`. Reading fails if the file ends before the range does.
    pub fn new(file: File, range: Range<u64>) -> Self {
        Self { file, range }
    }

    /// The length of the range.
    pub fn size(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }
}

impl NarFile for FilePart {
    fn read_at(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; self.size().saturating_sub(offset).min(len as u64) as usize];
        self.file.read_exact_at(&mut bytes, self.range.start.saturating_add(offset))?;
        Ok(bytes.into())
    }
}

/// Reads a whole NAR in chunks, blocking the caller.
pub fn nar_chunks(nar: &dyn NarFile) -> impl Iterator<Item = io::Result<Bytes>> {
    let chunks = (0..).step_by(CHUNK_LEN).map(|offset| nar.read_at(offset, CHUNK_LEN));
    chunks.take_while(|chunk| !chunk.as_ref().is_ok_and(Bytes::is_empty))
}

/// Streams a whole NAR in chunks, which are read on blocking threads.
pub fn nar_stream(nar: Arc<dyn NarFile>) -> BoxStream<'static, io::Result<Bytes>> {
    stream::try_unfold((nar, 0), |(nar, offset)| async move {
        let reader = nar.clone();
        let chunk =
            tokio::task::spawn_blocking(move || reader.read_at(offset, CHUNK_LEN)).await??;
        let next = offset + chunk.len() as u64;
        Ok((!chunk.is_empty()).then_some((chunk, (nar, next))))
    })
    .fuse()
    .boxed()
}
