use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

/// A timeout that fails the streams of one connection once none has made progress for too long.
#[derive(Debug, Clone)]
pub struct Watchdog(Arc<Mutex<Clock>>);

#[derive(Debug)]
struct Clock {
    limit: Duration,
    last_progress: Instant,
}

/// A stream whose reads and writes a [`Watchdog`] can time out.
#[derive(Debug)]
pub struct Watched<S> {
    stream: S,
    watchdog: Watchdog,
    timer: Pin<Box<Sleep>>,
    is_waiting: bool,
}

impl Watchdog {
    /// A watchdog that allows `limit` without progress.
    pub fn new(limit: Duration) -> Self {
        Self(Arc::new(Mutex::new(Clock { limit, last_progress: Instant::now() })))
    }

    /// Changes the limit for waits that begin from now on.
    pub fn set_limit(&self, limit: Duration) {
        self.0.lock().limit = limit;
    }

    /// Applies this timeout to `stream`.
    pub fn watch<S>(&self, stream: S) -> Watched<S> {
        let timer = Box::pin(tokio::time::sleep(Duration::ZERO));
        Watched { stream, watchdog: self.clone(), timer, is_waiting: false }
    }
}

impl<S: Unpin> Watched<S> {
    fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        step: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let result = step(Pin::new(&mut self.stream), cx);
        let mut clock = self.watchdog.0.lock();
        // Only time that is spent waiting for the peer counts towards the limit.
        if !std::mem::replace(&mut self.is_waiting, result.is_pending()) || result.is_ready() {
            clock.last_progress = Instant::now();
        }
        if let (Poll::Pending, Some(deadline)) =
            (&result, clock.last_progress.checked_add(clock.limit))
        {
            self.timer.as_mut().reset(deadline);
            ready!(self.timer.as_mut().poll(cx));
            let reason = format!("timed out: nothing moved for {:?}", clock.limit);
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, reason)));
        }
        result
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.get_mut().poll(cx, |stream, cx| stream.poll_read(cx, output))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll(cx, |stream, cx| stream.poll_write(cx, data))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll(cx, AsyncWrite::poll_shutdown)
    }
}
