use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::{invalid, poll_collect, poll_drain, read_from_buffer, truncated};
use crate::values::LogMessage;
use crate::{Error, Version, wire};

/// The most bytes that one STDERR_READ asks for, or is answered with.
const PULL_LEN: u64 = 64 << 10;

/// An upload that the server pulls from its client with STDERR_READ, as it needs it.
///
/// The stream has no end of its own: the caller's parser must know when to stop. An answer is
/// handed out only once its padding is read too. Reads are safe to cancel.
#[derive(Debug)]
pub struct PulledReader<R, W> {
    input: R,
    output: W,
    unsent: BytesMut,
    is_waiting: bool,
    /// The answer as it travels: length, data and padding.
    answer: Vec<u8>,
    /// The part of `answer` that is yet to be handed out.
    unread: std::ops::Range<usize>,
}

impl<R: AsyncBufRead + Unpin, W: AsyncWrite + Unpin> PulledReader<R, W> {
    /// A reader that sends its requests to `output`, and reads the answers from `input`.
    pub fn new(input: R, output: W) -> Self {
        Self {
            input,
            output,
            unsent: BytesMut::new(),
            is_waiting: false,
            answer: Vec::new(),
            unread: 0..0,
        }
    }

    /// Reads the answer to a cancelled read, if one is due, so that the connection can be used
    /// again.
    pub async fn settle(&mut self) -> io::Result<()> {
        std::future::poll_fn(|cx| self.poll_answer(cx)).await
    }

    /// The two streams.
    pub fn into_inner(self) -> (R, W) {
        (self.input, self.output)
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_waiting {
            return Poll::Ready(Ok(()));
        }
        ready!(poll_drain(&mut self.output, cx, &mut self.unsent))?;
        ready!(Pin::new(&mut self.output).poll_flush(cx))?;
        ready!(poll_collect(&mut self.input, cx, &mut self.answer, 8))?;
        let len = match self.answer.as_slice().get_u64_le() {
            0 => return Poll::Ready(Err(truncated())),
            len @ ..=PULL_LEN => len,
            len => {
                let reason = format!(
                    "the client answered with {len} bytes, where {PULL_LEN} were asked for"
                );
                return Poll::Ready(Err(invalid(reason)));
            }
        };
        let end = 8 + len as usize;
        ready!(poll_collect(&mut self.input, cx, &mut self.answer, end + narfs_nar::padding(len)))?;
        if self.answer[end..].iter().any(|&byte| byte != 0) {
            return Poll::Ready(Err(invalid("the padding of an answer is not zero".into())));
        }
        (self.unread, self.is_waiting) = (8..end, false);
        Poll::Ready(Ok(()))
    }
}

impl<R: AsyncBufRead + Unpin, W: AsyncWrite + Unpin> AsyncBufRead for PulledReader<R, W> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        if this.unread.is_empty() && !this.is_waiting {
            let request = wire::encode(&LogMessage::Read(PULL_LEN), Version::OLDEST);
            this.unsent.extend(request.map_err(io::Error::other)?);
            this.answer.clear();
            this.is_waiting = true;
        }
        ready!(this.poll_answer(cx))?;
        Poll::Ready(Ok(&this.answer[this.unread.clone()]))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        self.unread.start += count.min(self.unread.len());
    }
}

impl<R: AsyncBufRead + Unpin, W: AsyncWrite + Unpin> AsyncRead for PulledReader<R, W> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if output.remaining() == 0 {
            return Poll::Ready(Ok(()));
        }
        read_from_buffer(self, cx, output)
    }
}

/// Answers a server's STDERR_READ with at most `most` of the next bytes of `data`.
pub async fn answer_pull(
    most: u64,
    data: &mut (impl AsyncRead + Unpin),
    output: &mut (impl AsyncWrite + Unpin),
) -> Result<(), Error> {
    let mut answer = vec![0; most.min(PULL_LEN) as usize];
    let len = data.read(&mut answer).await?;
    answer.truncate(len);
    wire::send(output, &bytes::Bytes::from(answer), Version::OLDEST).await
}
