//! Accepting connections, and closing those whose clients keep the server waiting.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio_util::sync::CancellationToken;

use crate::content::Body;
use crate::{Answers, CHUNK_LEN};

/// The longest head of a request. It also bounds what waits to be sent, beside one chunk.
const MAX_BUFFER_LEN: usize = 16 << 10;
const CONNECTION_MEMORY: u64 = CHUNK_LEN + 2 * MAX_BUFFER_LEN as u64;
/// A connection takes a socket and a file, and the cache needs descriptors of its own.
const DESCRIPTORS_FOR_A_CONNECTION: u64 = 4;
/// When every place is taken, a client that has kept the server waiting this long loses its place.
const PATIENCE_WHEN_FULL: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(20);
/// How long the answers under way get after the server was told to stop.
const FINISH_TIME: Duration = Duration::from_secs(10);

/// The bounds on clients.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// How many may be connected at once.
    pub max_connections: usize,
    /// How long one may take to send a request, or to take more of an answer.
    pub idle_limit: Duration,
}

impl Limits {
    /// As many connections as fit in `memory`, and in the limit on descriptors.
    pub fn within(memory: u64) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let most = (memory / CONNECTION_MEMORY).min(descriptors / DESCRIPTORS_FOR_A_CONNECTION);
        Self { max_connections: most.max(1) as usize, idle_limit: Duration::from_secs(60) }
    }
}

/// Whose turn it is on one connection.
struct Turn {
    is_answering: bool,
    is_write_blocked: bool,
    since: Instant,
}

#[derive(Clone)]
struct SharedTurn(Arc<Mutex<Turn>>);

impl SharedTurn {
    fn change(&self, change: impl FnOnce(&mut Turn)) {
        let mut turn = self.0.lock();
        change(&mut turn);
        turn.since = Instant::now();
    }

    /// How long the client has kept the server waiting. Part of a request counts for nothing.
    fn wait(&self) -> Duration {
        let turn = self.0.lock();
        if turn.is_answering && !turn.is_write_blocked {
            Duration::ZERO
        } else {
            turn.since.elapsed()
        }
    }
}

#[derive(Default)]
struct Connections {
    tasks: JoinSet<()>,
    turns: HashMap<Id, (SharedTurn, AbortHandle)>,
}

impl Connections {
    /// Waits until one has ended.
    async fn reap(&mut self) -> Option<()> {
        let ended = self.tasks.join_next_with_id().await?;
        self.turns.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        Some(())
    }

    /// Closes up to `most` of those that have waited for `limit`, the longest first.
    fn close_waiting(&mut self, limit: Duration, most: usize, answers: &Answers) {
        let waits = self.turns.iter().map(|(id, (turn, _))| (turn.wait(), *id));
        let mut overdue = Vec::from_iter(waits.filter(|(wait, _)| *wait >= limit));
        overdue.sort_unstable_by_key(|(wait, _)| std::cmp::Reverse(*wait));
        for (_, task) in overdue.iter().take(most).flat_map(|(_, id)| self.turns.remove(id)) {
            task.abort();
            answers.counters.dropped_connections.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// Serves until `stop` is cancelled, and then lets the answers under way finish for a while.
pub async fn serve(
    listener: TcpListener,
    answers: Answers,
    limits: Limits,
    stop: CancellationToken,
) {
    let (answers, mut all, mut next) = (Arc::new(answers), Connections::default(), None);
    let sweep_time = (limits.idle_limit / 4).clamp(PAUSE, Duration::from_secs(5));
    let mut sweep = tokio::time::interval(sweep_time);
    sweep.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        if next.is_some() && all.turns.len() >= limits.max_connections {
            all.close_waiting(PATIENCE_WHEN_FULL, 1, &answers);
        }
        if let Some(stream) = next.take_if(|_| all.turns.len() < limits.max_connections) {
            let turn = Turn { is_answering: false, is_write_blocked: false, since: Instant::now() };
            let turn = SharedTurn(Arc::new(turn.into()));
            let socket = Socket { stream, turn: turn.clone(), answers: answers.clone() };
            let task = all.tasks.spawn(converse(socket, stop.child_token()));
            all.turns.insert(task.id(), (turn, task));
        }
        answers.counters.connections.store(all.turns.len() as u64, Ordering::Relaxed);
        let has_clients = !all.turns.is_empty();
        tokio::select! {
            () = stop.cancelled() => break,
            Some(()) = all.reap() => {}
            accepted = listener.accept(), if next.is_none() => match accepted {
                Ok((stream, _)) => next = Some(stream),
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    all.close_waiting(PATIENCE_WHEN_FULL, 1, &answers);
                    tokio::time::sleep(PAUSE).await;
                }
            },
            () = tokio::time::sleep(PAUSE), if next.is_some() => {}
            _ = sweep.tick(), if has_clients => all.close_waiting(limits.idle_limit, usize::MAX, &answers),
        }
    }
    drop((listener, next));
    let deadline = Instant::now() + FINISH_TIME;
    while !all.turns.is_empty() && Instant::now() < deadline {
        let _ = tokio::time::timeout(PAUSE, all.reap()).await;
        all.close_waiting(FINISH_TIME / 4, usize::MAX, &answers);
    }
}

async fn converse(socket: Socket, stop: CancellationToken) {
    // The end of an answer must not wait for the client's acknowledgement of its start.
    let _ = socket.stream.set_nodelay(true);
    let (turn, answers) = (socket.turn.clone(), socket.answers.clone());
    let (turn, answers) = (&turn, &answers);
    let service = service_fn(move |request: hyper::Request<Incoming>| async move {
        turn.change(|turn| turn.is_answering = true);
        let response = answers.answer(&request.into_parts().0).await;
        Ok::<_, Infallible>(response.map(|body| Answer { body, turn: turn.clone() }))
    });
    let mut builder = http1::Builder::new();
    builder.max_buf_size(MAX_BUFFER_LEN).header_read_timeout(None);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
    let ended = match stop.run_until_cancelled(&mut connection).await {
        Some(ended) => ended,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    ended.unwrap_or_else(|error| tracing::debug!("a connection has ended: {error}"));
}

/// A body whose end makes it the client's turn.
struct Answer {
    body: Body,
    turn: SharedTurn,
}

impl hyper::body::Body for Answer {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.turn.change(|turn| turn.is_answering = false);
    }
}

/// A socket that notes when the client takes no more.
struct Socket {
    stream: TcpStream,
    turn: SharedTurn,
    answers: Arc<Answers>,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        if let Poll::Ready(Ok(len)) = written {
            self.answers.counters.sent_bytes.fetch_add(len as u64, Ordering::Relaxed);
            self.turn.change(|turn| turn.is_write_blocked = false);
        } else if !self.turn.0.lock().is_write_blocked {
            self.turn.change(|turn| turn.is_write_blocked = true);
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
