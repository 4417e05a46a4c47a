use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, BytesMut};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};

use super::{invalid, poll_collect, poll_drain, read_from_buffer, truncated};

const MAX_WRITTEN_FRAME: usize = 256 << 10;

/// The bytes of a run of frames, each a size and that many bytes, up to the frame of size zero.
///
/// Nothing beyond that frame is consumed. Reads are safe to cancel.
#[derive(Debug)]
pub struct FramedReader<R> {
    input: R,
    /// What has arrived of the next frame's size. A zero or refused size stays here for good.
    size: Vec<u8>,
    left: u64,
}

impl<R> FramedReader<R> {
    /// A reader of the frames at the front of `input`.
    pub fn new(input: R) -> Self {
        Self { input, size: Vec::new(), left: 0 }
    }

    /// The input, placed after the last byte that was taken.
    pub fn into_inner(self) -> R {
        self.input
    }
}

impl<R: AsyncBufRead + Unpin> AsyncBufRead for FramedReader<R> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.left == 0 {
            ready!(poll_collect(&mut this.input, cx, &mut this.size, 8))?;
            match this.size.as_slice().get_u64_le() {
                0 => return Poll::Ready(Ok(&[])),
                size if size <= u32::MAX.into() => this.left = size,
                size => {
                    return Poll::Ready(Err(invalid(format!("a frame announces {size} bytes"))));
                }
            }
            this.size.clear();
        }
        Poll::Ready(match ready!(Pin::new(&mut this.input).poll_fill_buf(cx))? {
            [] => Err(truncated()),
            buffer => Ok(&buffer[..this.left.min(buffer.len() as u64) as usize]),
        })
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        let count = self.left.min(count as u64);
        self.left -= count;
        Pin::new(&mut self.input).consume(count as usize);
    }
}

impl<R: AsyncBufRead + Unpin> AsyncRead for FramedReader<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        read_from_buffer(self, cx, output)
    }
}

/// Writes frames. `shutdown` sends the closing frame, and leaves the stream beneath open.
#[derive(Debug)]
pub struct FramedWriter<W> {
    output: W,
    unsent: BytesMut,
    is_closed: bool,
}

impl<W> FramedWriter<W> {
    /// A writer of frames to `output`.
    pub fn new(output: W) -> Self {
        Self { output, unsent: BytesMut::new(), is_closed: false }
    }

    /// Returns the underlying stream.
    pub fn into_inner(self) -> W {
        self.output
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for FramedWriter<W> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.is_closed {
            return Poll::Ready(Err(io::Error::other("the frames have ended")));
        }
        ready!(poll_drain(&mut this.output, cx, &mut this.unsent))?;
        let frame = &data[..data.len().min(MAX_WRITTEN_FRAME)];
        // An empty frame would end the stream.
        if !frame.is_empty() {
            this.unsent.put_u64_le(frame.len() as u64);
            this.unsent.put_slice(frame);
        }
        Poll::Ready(Ok(frame.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        ready!(poll_drain(&mut this.output, cx, &mut this.unsent))?;
        Pin::new(&mut this.output).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !std::mem::replace(&mut self.is_closed, true) {
            self.unsent.put_u64_le(0);
        }
        self.poll_flush(cx)
    }
}
