//! Making an entry from a whole NAR.

use std::io;
use std::sync::Arc;

use narfs_store_client::StoreError;
use narfs_types::Grounds;

use super::Supply;
use super::arrivals::ArrivalWriter;
use super::transfer::{Consumer, Transfer};
use crate::disk::{Claim, EntryWriter};
use crate::failure::Failure;
use crate::folder::Loan;
use crate::queue::Requester;
use crate::runtime::{blocking, now};
use crate::sources::{Candidate, Setback};
use crate::{Entry, Mismatch, NarCheck, Summary};

/// Verifies and stores a NAR piece by piece. Every method blocks.
pub struct Ingest {
    candidate: Arc<Candidate>,
    check: NarCheck,
    writer: EntryWriter,
    arrival: Option<ArrivalWriter>,
    /// A guess only borrows its disk space.
    loan: Option<Arc<Loan>>,
    /// The memory that has been asked for for the tree.
    tree_bytes: u64,
}

impl Ingest {
    pub fn new(
        supply: &Supply,
        candidate: &Arc<Candidate>,
        claim: &Claim,
        by: &Requester,
    ) -> io::Result<Self> {
        let (info, local, urgency) = (candidate.info(), supply.local.clone(), by.urgency.clone());
        claim.reset()?;
        let loan = by.is_guess().then(|| local.lend(&claim.file, info.nar_size, &urgency));
        let make_room = move |needed| urgency.is_demanded() && local.make_room_for(needed);
        let address = info.ca.filter(|_| candidate.grounds == Grounds::ContentAddress);
        Ok(Self {
            candidate: candidate.clone(),
            check: NarCheck::new(info, address),
            writer: EntryWriter::new(&claim.file, info, make_room)?,
            arrival: supply.arrivals.begin(info, &claim.file)?,
            loan: loan.transpose()?,
            tree_bytes: 0,
        })
    }

    pub fn finish(self) -> Result<Entry, Setback> {
        let (Candidate { from, grounds, .. }, index) = (&*self.candidate, self.check.finish()?);
        let summary = Summary::new(self.candidate.info().clone(), *grounds, from.name(), &index);
        if self.loan.is_some_and(|loan| !loan.end()) {
            return Err(Failure::Abandoned.into());
        }
        let entry = self.writer.finish(summary, index, None)?;
        self.arrival.into_iter().for_each(ArrivalWriter::verified);
        Ok(entry)
    }
}

impl Consumer for Ingest {
    fn take(&mut self, chunk: &[u8]) -> Result<(), Setback> {
        if self.loan.as_ref().is_some_and(|loan| loan.is_recalled()) {
            return Err(Failure::Abandoned.into());
        }
        self.check.push(chunk)?;
        self.writer.write(chunk)?;
        self.arrival.iter().for_each(|arrival| arrival.wrote(chunk.len()));
        Ok(())
    }

    fn growth(&mut self) -> u64 {
        // The tree's vectors grow by doubling.
        let needed = 2 * self.check.tree_len();
        needed.saturating_sub(std::mem::replace(&mut self.tree_bytes, needed))
    }
}

impl From<Mismatch> for Setback {
    fn from(mismatch: Mismatch) -> Self {
        // Some transports cannot tell a cut from an end.
        let is_cut = matches!(mismatch, Mismatch::Malformed(narfs_nar::Error::Truncated { .. }));
        Self::Source(if is_cut {
            StoreError::transient(mismatch)
        } else {
            StoreError::permanent(mismatch)
        })
    }
}

pub async fn download(
    supply: &Arc<Supply>,
    transfer: &mut Transfer<'_>,
    claim: Arc<Claim>,
) -> Result<Entry, Setback> {
    let (own, candidate, by) = (supply.clone(), transfer.candidate, transfer.walk.by.clone());
    let (_shown, start, offered) =
        (transfer.show(candidate.info().nar_size), now(), candidate.clone());
    let Transfer { received, permit, .. } = &*transfer;
    let ingest = transfer.supervise(async {
        let nar =
            candidate.from.source.nar_within(&candidate.offer, received.clone(), permit.clone());
        let ingest = blocking(move || Ingest::new(&own, &offered, &claim, &by));
        let (nar, ingest) = futures_util::future::join(nar, ingest).await;
        transfer.pump(nar?, ingest?).await
    });
    let ingest = ingest.await?;
    candidate.from.measure(|link| link.carried(received.get(), now() - start));
    blocking(|| ingest.finish()).await
}
