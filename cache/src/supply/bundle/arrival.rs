//! The bytes of a bundle, which may still be arriving.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use narfs_store_client::{Meter, RemoteFile, Validators};
use tokio::sync::{Semaphore, watch};
use tokio_util::task::AbortOnDropHandle;

use super::BundleError;
use crate::folder::Loan;
use crate::policy::pace::Pace;
use crate::runtime::{blocking, now};

pub const NO_ROOM: &str = "the disk of the cache folder has no room for it";

pub struct Arrival {
    file: File,
    /// A download only borrows its disk space.
    loan: Option<Arc<Loan>>,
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
        Ok(Self::new(file, None, (len, Some(Ok(()))), Duration::MAX))
    }

    /// Starts a download into `file`, which ends when the second value is dropped.
    pub fn of_download(
        remote: RemoteFile,
        (file, loan): (File, Option<Arc<Loan>>),
        timeout: Duration,
        meter: Meter,
        shown: impl Send + 'static,
    ) -> (Arc<Self>, AbortOnDropHandle<()>) {
        let this = Self::new(file, loan, (0, None), timeout);
        let arrival = this.clone();
        let download = tokio::spawn(async move {
            let ended = arrival.download(&remote, &meter).await.map_err(|error| error.to_string());
            drop(shown);
            arrival.state.send_modify(|(_, end)| *end = Some(ended));
        });
        (this, AbortOnDropHandle::new(download))
    }

    fn new(
        file: File,
        loan: Option<Arc<Loan>>,
        state: (u64, Option<Result<(), String>>),
        timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            file,
            loan,
            state: watch::Sender::new(state),
            wanted: watch::Sender::default(),
            timeout,
        })
    }

    async fn download(self: &Arc<Self>, remote: &RemoteFile, meter: &Meter) -> io::Result<()> {
        let answer = remote.get_if_changed(&Validators::default(), u64::MAX).await?;
        let Some((_, chunks)) = answer else { return Ok(()) };
        let mut chunks = meter.counting(chunks);
        let (mut len, mut wanted) = (0, self.wanted.subscribe());
        while wanted.wait_for(|wanted| wanted.ahead.max(wanted.waited_for) > len).await.is_ok()
            && let Some(chunk) = chunks.next().await.transpose()?
        {
            let (this, offset) = (self.clone(), len);
            len += chunk.len() as u64;
            blocking(move || this.write(&chunk, offset)).await?;
            self.state.send_modify(|(arrived, _)| *arrived = len);
        }
        Ok(())
    }

    /// Blocks.
    fn write(&self, chunk: &[u8], offset: u64) -> io::Result<()> {
        self.check_loan()?;
        // The job may need the disk that this file has filled.
        let give_back = |_: &io::Error| _ = self.loan.as_ref().map(|loan| loan.recall());
        self.file.write_all_at(chunk, offset).inspect_err(give_back)
    }

    /// Whether a file of this length leaves as much of its disk free as it takes. Blocks.
    pub fn has_room_for(&self, len: u64) -> bool {
        let disk = rustix::fs::fstatvfs(&self.file);
        disk.is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) / 2 >= len)
    }

    /// Lets those go who wait for bytes that have not arrived.
    pub fn give_up(&self) {
        self.state.send_modify(|(_, end)| _ = end.get_or_insert(Err("its job has ended".into())));
    }

    fn check_loan(&self) -> io::Result<()> {
        let is_recalled = self.loan.as_ref().is_some_and(|loan| loan.is_recalled());
        if is_recalled { Err(io::Error::other(NO_ROOM)) } else { Ok(()) }
    }

    /// Lets the download go on to this length, and no further until someone waits for more.
    pub fn want(&self, len: u64) {
        self.wanted.send_modify(|wanted| wanted.ahead = len);
    }

    /// Waits until `len` bytes are there or no more will come, and says how many there are.
    pub async fn wait_for(&self, len: u64) -> Result<u64, BundleError> {
        self.wanted.send_modify(|wanted| wanted.waited_for = len.max(wanted.waited_for));
        let mut state = self.state.subscribe();
        let mut pace = Pace::new(self.timeout, now(), state.borrow().0);
        loop {
            let (arrived, end) = state.borrow_and_update().clone();
            match end {
                _ if arrived >= len => return Ok(arrived),
                Some(Ok(())) => return Ok(arrived),
                Some(Err(cause)) => return Err(io::Error::other(cause).into()),
                None if pace.is_slow(now(), arrived) => {
                    self.state
                        .send_modify(|(_, end)| *end = Some(Err("it arrives too slowly".into())));
                }
                None => drop(tokio::time::timeout(self.timeout / 4, state.changed()).await),
            }
        }
    }

    /// Waits for some bytes, and passes them to `open` on a thread that may block, in its `turn`.
    pub async fn open<T: Send + 'static>(
        self: &Arc<Self>,
        range: Range<u64>,
        turn: Option<&Semaphore>,
        open: impl FnOnce(&[u8]) -> Result<T, BundleError> + Send + 'static,
    ) -> Result<T, BundleError> {
        if self.wait_for(range.end).await? < range.end {
            return Err(BundleError::CutShort);
        }
        let (this, _turn) = (self.clone(), OptionFuture::from(turn.map(Semaphore::acquire)).await);
        blocking(move || {
            this.check_loan()?;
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
        let (arrival, _download) = Arrival::of_download(
            remote,
            (file, None),
            Duration::from_secs(10),
            Meter::default(),
            (),
        );
        let mut waiting = Box::pin(arrival.wait_for(100));
        assert!((&mut waiting).now_or_never().is_none());
        arrival.want(0);
        assert_eq!(waiting.await.unwrap(), 100);
    }
}
