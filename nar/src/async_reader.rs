use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncBufRead, AsyncRead, ReadBuf};

use crate::Parser;

/// The raw bytes of the one archive at the front of a stream, checked as they pass.
///
/// A NAR carries no length, so this is how to find its end. Nothing beyond it is consumed.
/// Reads are safe to cancel.
#[derive(Debug)]
pub struct AsyncReader<R> {
    input: R,
    parser: Parser,
    /// How much of the input's buffer the parser has accepted.
    parsed_len: usize,
}

impl<R> AsyncReader<R> {
    /// A reader of the archive at the front of `input`.
    pub fn new(input: R) -> Self {
        Self { input, parser: Parser::default(), parsed_len: 0 }
    }

    /// Whether the whole archive has been handed out.
    pub fn is_done(&self) -> bool {
        self.parser.is_done() && self.parsed_len == 0
    }

    /// The input, placed after the last byte that was handed out.
    pub fn into_inner(self) -> R {
        self.input
    }
}

impl<R: AsyncBufRead + Unpin> AsyncBufRead for AsyncReader<R> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.is_done() {
            return Poll::Ready(Ok(&[]));
        }
        let buffer = ready!(Pin::new(&mut this.input).poll_fill_buf(cx))?;
        if buffer.is_empty() {
            return Poll::Ready(Err(this.parser.truncated().into()));
        }
        if this.parsed_len == 0 {
            this.parsed_len = this.parser.skim(buffer)?;
        }
        Poll::Ready(Ok(&buffer[..this.parsed_len.min(buffer.len())]))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        let count = count.min(self.parsed_len);
        self.parsed_len -= count;
        Pin::new(&mut self.input).consume(count);
    }
}

impl<R: AsyncBufRead + Unpin> AsyncRead for AsyncReader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let buffer = ready!(self.as_mut().poll_fill_buf(cx))?;
        let count = buffer.len().min(output.remaining());
        output.put_slice(&buffer[..count]);
        self.consume(count);
        Poll::Ready(Ok(()))
    }
}
