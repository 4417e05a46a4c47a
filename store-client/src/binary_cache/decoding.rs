use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::Compression;
use crate::{MemoryBudget, NarStream, StoreError};

/// Each chunk may cost a wake-up of the thread that takes it.
const CHUNK_LEN: u64 = 512 << 10;
const CHUNKS_IN_FLIGHT: usize = 3;

/// Undoes `layers` in order, on a thread of its own, and stops one byte past `size`.
pub fn decoded(
    input: NarStream,
    mut layers: Vec<Compression>,
    size: u64,
    memory: Option<Arc<dyn MemoryBudget>>,
) -> NarStream {
    layers.retain(|layer| *layer != Compression::None);
    if layers.is_empty() {
        return input;
    }
    let (sender, mut receiver) = mpsc::channel(CHUNKS_IN_FLIGHT);
    tokio::task::spawn_blocking(move || {
        let input = BlockingReader { input, chunk: Bytes::new(), reader: sender.clone() };
        let reserve = |bytes| {
            let Some(memory) = &memory else { return };
            Handle::current().block_on(async {
                tokio::select! {
                    () = memory.reserve(bytes) => {}
                    () = sender.closed() => {}
                }
            });
        };
        let send = |chunk| sender.blocking_send(Ok(chunk)).is_ok();
        let result = decode(input, &layers, size, &reserve, send);
        let explained = result.map_err(|error| {
            error.downcast().unwrap_or_else(|error| {
                let names: Vec<_> = layers.iter().map(|layer| layer.name()).collect();
                StoreError::permanent(format_args!(
                    "cannot decompress {}: {error}",
                    names.join(" and ")
                ))
            })
        });
        // A reader that has gone needs no explanation.
        explained.err().map(|error| sender.blocking_send(Err(error)))
    });
    stream::poll_fn(move |cx| receiver.poll_recv(cx)).boxed()
}

/// No format grows data this much, but each can go on for ever without yielding a byte.
pub(super) fn most_compressed(size: u64) -> u64 {
    size.saturating_mul(2).saturating_add(1 << 20)
}

fn decode(
    input: BlockingReader,
    layers: &[Compression],
    size: u64,
    reserve: &dyn Fn(u64),
    send: impl Fn(Bytes) -> bool,
) -> io::Result<()> {
    let most_compressed = most_compressed(size);
    let mut reader: Box<dyn BufRead> = Box::new(input);
    for layer in layers {
        let mut reserved = 0;
        let on_window = move |window: u64| {
            // The part of a window that no output reaches is never touched, and takes no memory.
            let needed = window.min(size);
            if needed > reserved {
                reserve(needed - std::mem::replace(&mut reserved, needed));
            }
        };
        let decoder = layer.decoder(Box::new(reader.take(most_compressed)), Box::new(on_window))?;
        reader = Box::new(BufReader::new(decoder));
    }
    let mut reader = reader.take(size.saturating_add(1));
    let (returns, spares) = std::sync::mpsc::channel();
    loop {
        let mut buffer =
            spares.try_recv().unwrap_or_else(|_| vec![0; CHUNK_LEN.min(reader.limit()) as usize]);
        let mut len = 0;
        while let count @ 1.. = reader.read(&mut buffer[len..])? {
            len += count;
        }
        if len == 0
            || !send(
                Bytes::from_owner(RecycledBuffer { buffer, returns: returns.clone() }).slice(..len),
            )
        {
            return Ok(());
        }
    }
}

/// A buffer that goes back to the decoder when its reader is done, and so is zeroed only once.
struct RecycledBuffer {
    buffer: Vec<u8>,
    returns: std::sync::mpsc::Sender<Vec<u8>>,
}

impl AsRef<[u8]> for RecycledBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for RecycledBuffer {
    fn drop(&mut self) {
        // The decoder may be done.
        let _ = self.returns.send(std::mem::take(&mut self.buffer));
    }
}

struct BlockingReader {
    input: NarStream,
    chunk: Bytes,
    reader: mpsc::Sender<Result<Bytes, StoreError>>,
}

impl BufRead for BlockingReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty() {
            let next = Handle::current().block_on(async {
                tokio::select! {
                    biased;
                    next = self.input.next() => next,
                    () = self.reader.closed() => None,
                }
            });
            match next {
                Some(chunk) => self.chunk = chunk?,
                None => {
                    self.input = stream::empty().boxed();
                    break;
                }
            }
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, count: usize) {
        self.chunk.advance(count);
    }
}

impl Read for BlockingReader {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(output)?;
        self.consume(count);
        Ok(count)
    }
}
