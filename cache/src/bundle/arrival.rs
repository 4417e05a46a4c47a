//! The bytes of a bundle, which may still be arriving.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use narfs_store_client::{Meter, RemoteFile, Validators};
use tokio::sync::watch;

use super::BundleError;
use crate::blocking::blocking;
use crate::policy::pace::Pace;

pub struct Arrival {
    file: File,
    /// How many bytes are there, and why no more will come.
    state: watch::Sender<(u64, Option<Result<(), String>>)>,
    wanted: watch::Sender<Wanted>,
    timeout: Duration,
}

/// The download pauses when it has both of these numbers of bytes.
#[derive(Default)]
struct Wanted {
    ahead: u64,
    /// This never falls, so that a pause strands nobody who waits.
    waited_for: u64,
}

impl Arrival {
    /// Blocks.
    pub fn of_file(file: File) -> io::Result<Arc<Self>> {
        let len = file.metadata()?.len();
        Ok(Self::new(file, (len, Some(Ok(()))), Duration::MAX))
    }

    /// Starts a download into `file`.
    pub fn of_download(
        remote: RemoteFile,
        file: File,
        timeout: Duration,
        meter: Meter,
    ) -> Arc<Self> {
        let this = Self::new(file, (0, None), timeout);
        let arrival = this.clone();
        tokio::spawn(async move {
            let ended = arrival.download(&remote, &meter).await.map_err(|error| error.to_string());
            arrival.state.send_modify(|(_, end)| *end = Some(ended));
        });
        this
    }

    fn new(file: File, state: (u64, Option<Result<(), String>>), timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            file,
            state: watch::Sender::new(state),
            wanted: watch::Sender::default(),
            timeout,
        })
    }

    async fn download(self: &Arc<Self>, remote: &RemoteFile, meter: &Meter) -> io::Result<()> {
        let answer = remote.get_if_changed(&Validators::default(), u64::MAX).await?;
        let Some((_, mut chunks)) = answer else { return Ok(()) };
        let (mut len, mut wanted) = (0, self.wanted.subscribe());
        while wanted.wait_for(|wanted| wanted.ahead.max(wanted.waited_for) > len).await.is_ok()
            && let Some(chunk) = chunks.next().await.transpose()?
        {
            let (this, offset) = (self.clone(), len);
            len += chunk.len() as u64;
            meter.add(chunk.len());
            blocking(move || this.file.write_all_at(&chunk, offset)).await?;
            self.state.send_modify(|(arrived, _)| *arrived = len);
        }
        Ok(())
    }

    /// Lets the download go on to this length, and no further until someone waits for more.
    pub fn want(&self, len: u64) {
        self.wanted.send_modify(|wanted| wanted.ahead = len);
    }

    /// Waits until `len` bytes are there or no more will come, and says how many there are.
    pub async fn wait_for(&self, len: u64) -> Result<u64, BundleError> {
        self.wanted.send_modify(|wanted| wanted.waited_for = len.max(wanted.waited_for));
        let mut state = self.state.subscribe();
        let mut pace = Pace::new(self.timeout, Instant::now(), state.borrow().0);
        loop {
            let (arrived, end) = state.borrow_and_update().clone();
            match end {
                _ if arrived >= len => return Ok(arrived),
                Some(Ok(())) => return Ok(arrived),
                Some(Err(cause)) => return Err(io::Error::other(cause).into()),
                None if pace.is_slow(Instant::now(), arrived) => {
                    self.state
                        .send_modify(|(_, end)| *end = Some(Err("it arrives too slowly".into())));
                }
                None => drop(tokio::time::timeout(self.timeout / 4, state.changed()).await),
            }
        }
    }

    /// Waits for some bytes, and passes them to `open` on a thread that may block.
    pub async fn open<T: Send + 'static>(
        self: &Arc<Self>,
        range: Range<u64>,
        open: impl FnOnce(&[u8]) -> Result<T, BundleError> + Send + 'static,
    ) -> Result<T, BundleError> {
        if self.wait_for(range.end).await? < range.end {
            return Err(BundleError::CutShort);
        }
        let this = self.clone();
        blocking(move || {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            this.file.read_exact_at(&mut bytes, range.start)?;
            open(&bytes)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use narfs_store_client::{BinaryCache, SourceOptions};

    use super::*;

    #[tokio::test]
    async fn a_pause_strands_nobody_who_is_waiting() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("bundle"), [0; 100]).unwrap();
        let folder = BinaryCache::folder(dir.path().into(), SourceOptions::default());
        let (remote, file) = (folder.remote_file("bundle"), tempfile::tempfile().unwrap());
        let arrival = Arrival::of_download(remote, file, Duration::from_secs(10), Meter::default());
        let mut waiting = Box::pin(arrival.wait_for(100));
        assert!((&mut waiting).now_or_never().is_none());
        arrival.want(0);
        assert_eq!(waiting.await.unwrap(), 100);
    }
}
