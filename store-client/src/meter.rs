use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{FutureExt, StreamExt, stream};

use crate::NarStream;

/// A source in memory is always ready, so a dropped answer is read no further than this.
const MAX_DRAINED_CHUNKS: usize = 1024;

/// A shared count of bytes.
#[derive(Debug, Clone, Default)]
pub struct Meter(Arc<Count>);

#[derive(Debug, Default)]
struct Count {
    bytes: AtomicU64,
    total: Option<Meter>,
}

impl Meter {
    /// A new count, whose bytes are added to this one too.
    pub fn part(&self) -> Self {
        Self(Arc::new(Count { bytes: 0.into(), total: Some(self.clone()) }))
    }

    /// Counts `bytes` more.
    pub fn add(&self, bytes: usize) {
        self.0.bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        if let Some(total) = &self.0.total {
            total.add(bytes);
        }
    }

    /// The count so far.
    pub fn get(&self) -> u64 {
        self.0.bytes.load(Ordering::Relaxed)
    }

    /// Counts an answer as it is read. If it is dropped early, what has arrived unread counts too.
    pub fn counting(&self, chunks: NarStream) -> NarStream {
        let mut counted = Counted { chunks: chunks.fuse(), meter: self.clone() };
        let chunks = stream::poll_fn(move |context| {
            let Counted { chunks, meter } = &mut counted;
            chunks.poll_next_unpin(context).map_ok(|chunk| {
                meter.add(chunk.len());
                chunk
            })
        });
        chunks.boxed()
    }
}

struct Counted {
    chunks: stream::Fuse<NarStream>,
    meter: Meter,
}

impl Drop for Counted {
    fn drop(&mut self) {
        // An answer has timers, which need a runtime.
        if tokio::runtime::Handle::try_current().is_err() {
            return;
        }
        for _ in 0..MAX_DRAINED_CHUNKS {
            match tokio::task::unconstrained(self.chunks.next()).now_or_never() {
                Some(Some(Ok(chunk))) => self.meter.add(chunk.len()),
                _ => return,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn what_has_arrived_counts_once_whether_it_is_read_or_dropped() {
        let arrived = stream::iter(["one", "three"].map(|text| Ok(text.into())));
        let meter = Meter::default();
        let mut answer = meter.counting(arrived.chain(stream::pending()).boxed());
        answer.next().await.unwrap().unwrap();
        assert_eq!(meter.get(), 3);
        drop(answer);
        assert_eq!(meter.get(), 8);
    }
}
