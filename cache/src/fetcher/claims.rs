//! Sharing one download among the processes that use a folder.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_types::StorePathHash;

use super::Fetcher;
use crate::disk::{Claim, Rival};
use crate::policy::admission::Lane;
use crate::policy::pace::Pace;
use crate::resolver::Candidate;
use crate::scheduler::{Permit, Urgency};

/// The buffers of a download hold at most this much of its NAR.
const MAX_BUFFERED: u64 = 10 << 20;
/// What any download takes for its connection and its threads.
const BASE_MEMORY: u64 = 256 << 10;
const STATE_CHECK_INTERVAL: Duration = Duration::from_millis(200);

impl Fetcher {
    /// Waits until a download of `len` bytes may start.
    pub(super) async fn admit(
        &self,
        candidate: &Candidate,
        lane: Lane,
        len: u64,
        urgency: &Urgency,
    ) -> Arc<Permit> {
        let memory = BASE_MEMORY + len.min(MAX_BUFFERED);
        self.scheduler.admit(candidate.from.id, lane, memory, urgency).await
    }

    /// A claim takes a descriptor, so it is made only once the download may start.
    pub(super) async fn admit_and_claim(
        &self,
        candidate: &Candidate,
        lane: Lane,
        urgency: &Urgency,
    ) -> io::Result<(Arc<Permit>, Claim)> {
        let (info, mut is_rival_stuck) = (candidate.info(), false);
        let hash = info.path.hash();
        loop {
            let permit = self.admit(candidate, lane, info.nar_size, urgency).await;
            let claim = self.local.run(move |local| {
                let (folder, make_room) = (local.folder(), || local.make_room());
                match folder.try_claim(hash, &make_room)? {
                    None if is_rival_stuck => folder.claim_aside(hash, &make_room).map(Some),
                    claim => Ok(claim),
                }
            });
            if let Some(claim) = claim.await? {
                return Ok((permit, claim));
            }
            drop(permit);
            is_rival_stuck = !self.wait_for_rival(hash).await;
        }
    }

    /// Waits for another download of the path to end. False if it is stopped, or hardly moves.
    async fn wait_for_rival(&self, hash: StorePathHash) -> bool {
        let start = Instant::now();
        let (mut pace, mut next_state_check) = (Pace::new(self.timeout, start, 0), start);
        loop {
            let pause = start.elapsed() / 16;
            tokio::time::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50)))
                .await;
            let checks_state = Instant::now() >= next_state_check;
            if checks_state {
                next_state_check = Instant::now() + STATE_CHECK_INTERVAL;
            }
            match self.local.run(move |local| local.folder().rival(hash, checks_state)).await {
                None => return true,
                Some(Rival { bytes, is_stopped }) => {
                    if is_stopped || pace.is_slow(Instant::now(), bytes) {
                        return false;
                    }
                }
            }
        }
    }
}
