//! The forms in which bulk data travels. None of them holds a NAR in memory.

mod export;
mod framed;
mod paths;
mod pulled;
mod watchdog;

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncBufRead, AsyncWrite, ReadBuf};

pub use export::{ExportReader, ExportTrailer, ExportWriter};
pub use framed::{FramedReader, FramedWriter};
pub use paths::{PathsReader, PathsWriter};
pub use pulled::{PulledReader, answer_pull};
pub use watchdog::{Watchdog, Watched};

/// Implements `poll_read` for a type that has `AsyncBufRead`.
fn read_from_buffer(
    mut reader: Pin<&mut impl AsyncBufRead>,
    cx: &mut Context<'_>,
    output: &mut ReadBuf<'_>,
) -> Poll<io::Result<()>> {
    let buffer = ready!(reader.as_mut().poll_fill_buf(cx))?;
    let count = buffer.len().min(output.remaining());
    output.put_slice(&buffer[..count]);
    reader.consume(count);
    Poll::Ready(Ok(()))
}

/// Moves bytes from `input` to `bytes` until it holds `len`. Progress survives a cancelled read.
fn poll_collect(
    input: &mut (impl AsyncBufRead + Unpin),
    cx: &mut Context<'_>,
    bytes: &mut Vec<u8>,
    len: usize,
) -> Poll<io::Result<()>> {
    while bytes.len() < len {
        let buffer = ready!(Pin::new(&mut *input).poll_fill_buf(cx))?;
        let count = buffer.len().min(len - bytes.len());
        if count == 0 {
            return Poll::Ready(Err(truncated()));
        }
        bytes.extend_from_slice(&buffer[..count]);
        Pin::new(&mut *input).consume(count);
    }
    Poll::Ready(Ok(()))
}

/// Writes all of `unsent`, dropping from it what has gone.
fn poll_drain(
    output: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    unsent: &mut bytes::BytesMut,
) -> Poll<io::Result<()>> {
    while !unsent.is_empty() {
        match ready!(Pin::new(&mut *output).poll_write(cx, unsent))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            count => bytes::Buf::advance(unsent, count),
        }
    }
    Poll::Ready(Ok(()))
}

fn truncated() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the upload was cut short")
}

fn invalid(reason: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}
