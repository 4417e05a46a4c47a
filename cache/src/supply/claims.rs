//! Sharing one download among the processes that use a folder.

use std::sync::Arc;
use std::time::Duration;

use narfs_types::StorePathHash;

use super::Supply;
use super::transfer::Transfer;
use crate::disk::{Claim, Rival};
use crate::policy::pace::Pace;
use crate::runtime::{blocking, now};
use crate::sources::{Candidate, Setback, Walk};

const STATE_CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// A claim that is given up on a thread for the disk, since that can mean removing a large file.
pub struct HeldClaim(Option<Arc<Claim>>);

impl HeldClaim {
    pub fn share(&self) -> Arc<Claim> {
        self.0.clone().expect("it is taken only at the end")
    }

    /// Gives it up at once, so that the next try finds it free.
    pub async fn release(mut self) {
        let claim = self.0.take();
        blocking(|| drop(claim)).await;
    }
}

impl Drop for HeldClaim {
    fn drop(&mut self) {
        if let Some(claim) = self.0.take() {
            tokio::spawn(blocking(|| drop(claim)));
        }
    }
}

/// A claim takes a descriptor, so it is made only once the download may start.
pub async fn admit_and_claim<'a>(
    supply: &'a Supply,
    walk: &'a Walk,
    candidate: &'a Arc<Candidate>,
    buffered: u64,
) -> Result<(Transfer<'a>, HeldClaim), Setback> {
    let (hash, mut is_rival_stuck) = (candidate.info().path.hash(), false);
    loop {
        let transfer = Transfer::admit(supply, walk, candidate, buffered).await;
        let urgency = walk.by.urgency.clone();
        let claim = supply.local.run(move |local| {
            let make_room = || urgency.is_demanded() && local.make_room();
            match local.folder().try_claim(hash, &make_room)? {
                None if is_rival_stuck => local.folder().claim_aside(hash, &make_room).map(Some),
                claim => Ok(claim),
            }
        });
        if let Some(claim) = claim.await? {
            return Ok((transfer, HeldClaim(Some(claim.into()))));
        }
        drop(transfer);
        is_rival_stuck = !wait_for_rival(supply, hash).await;
    }
}

/// Waits for another process's download of the path to end. False if it is stopped, or hardly moves.
async fn wait_for_rival(supply: &Supply, hash: StorePathHash) -> bool {
    let start = now();
    let (mut pace, mut next_state_check) = (Pace::new(supply.sources.timeout, start, 0), start);
    loop {
        let pause = (now() - start) / 16;
        tokio::time::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50))).await;
        let checks_state = now() >= next_state_check;
        if checks_state {
            next_state_check = now() + STATE_CHECK_INTERVAL;
        }
        let rival = supply.local.run(move |local| local.folder().rival(hash, checks_state));
        let Some(Rival { bytes, is_stopped }) = rival.await else { return true };
        if is_stopped || pace.is_slow(now(), bytes) {
            return false;
        }
    }
}
