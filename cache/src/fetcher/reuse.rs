//! Making a rebuilt path, or its frames, from an earlier build in the cache.

use std::io;
use std::sync::Arc;

use narfs_store_client::StoreError;

use super::Fetcher;
use super::transfer::{Transfer, TransferError};
use crate::Entry;
use crate::disk::Claim;
use crate::policy::reuse::Strategy;
use crate::rebuild::{Guess, Sink};

/// An earlier build is given up once this many more of its frames were wrong than right.
const MAX_WRONG_FRAMES: i32 = 8;

/// The earlier build of a partial entry, which is looked for once.
#[derive(Default)]
pub struct FrameReuse {
    guess: Option<Option<Guess>>,
    balance: i32,
}

impl Fetcher {
    /// Makes the entry of a whole NAR, from an earlier build if that has the right hash.
    pub(super) async fn reuse_or_download(
        self: &Arc<Self>,
        transfer: &Transfer,
        claim: &Arc<Claim>,
        mut guesses: Vec<Guess>,
    ) -> Result<Entry, TransferError> {
        let candidate = &transfer.candidate;
        let (link, nar_size) = (candidate.from.link(), candidate.info().nar_size);
        guesses.retain(Guess::is_whole);
        let strategy = match guesses.is_empty() {
            true => Strategy::Skip,
            false => self.guess_record.lock().choose(link, nar_size, candidate.download_size()),
        };
        let (checking, downloading) = (transfer.branch(), transfer.branch());
        let mut download = std::pin::pin!(self.download_nar(&downloading, claim));
        let mut check = std::pin::pin!(self.find_right_guess(guesses, &checking));
        let right = match strategy {
            Strategy::Skip => None,
            Strategy::First => check.await,
            Strategy::Beside => tokio::select! {
                right = &mut check => right,
                entry = &mut download => {
                    // A source that has failed is no reason to give up the guess.
                    entry.iter().for_each(|_| checking.stop());
                    let Some(guess) = check.await.filter(|_| entry.is_err()) else { return entry };
                    return self.ingest_guess(guess, transfer, claim).await;
                }
            },
        };
        let Some(guess) = right else { return download.await };
        if strategy == Strategy::Beside {
            // The download must have let go of the file first.
            downloading.stop();
            if let Ok(entry) = download.await {
                return Ok(entry);
            }
        }
        self.ingest_guess(guess, transfer, claim).await
    }

    async fn find_right_guess(
        self: &Arc<Self>,
        guesses: Vec<Guess>,
        transfer: &Transfer,
    ) -> Option<Guess> {
        let transfer = transfer.clone();
        self.run(move |fetcher| {
            let go_on = |len| {
                transfer.checked.add(len);
                !transfer.is_stopped()
            };
            let right =
                guesses.into_iter().find(|it| it.is_right(transfer.candidate.info(), go_on));
            if !transfer.is_stopped() {
                fetcher.guess_record.lock().note(right.is_some());
            }
            right
        })
        .await
    }

    /// The guess is verified once more as it is written, like any NAR.
    async fn ingest_guess(
        self: &Arc<Self>,
        guess: Guess,
        transfer: &Transfer,
        claim: &Arc<Claim>,
    ) -> Result<Entry, TransferError> {
        let (transfer, claim) = (transfer.clone(), claim.clone());
        self.run(move |fetcher| {
            let entry = fetcher.ingest(&transfer, &claim, |take| {
                let mut failure = None;
                let written = guess.write_nar(Sink(|bytes: &[u8]| {
                    transfer.checked.add(bytes.len());
                    failure = take(bytes).err();
                    failure.as_ref().map_or(Ok(()), |_| Err(io::ErrorKind::Other.into()))
                }));
                written.map_err(|error| failure.unwrap_or(StoreError::transient(error).into()))
            })?;
            let saved = transfer.candidate.download_size().saturating_sub(transfer.received.get());
            fetcher.stats.count(|counts| counts.bytes_saved_by_reuse += saved);
            Ok(entry)
        })
        .await
    }

    /// Stores those of `frames` that an earlier build gives, and returns them. Blocks.
    pub(super) fn reuse_frames(
        &self,
        entry: &Entry,
        reuse: &mut FrameReuse,
        frames: &[usize],
    ) -> Vec<usize> {
        let find = || self.local.other_builds(entry.info()).into_iter().next();
        let guess = reuse.guess.get_or_insert_with(|| Some(Guess::new(find()?, entry.info())));
        let (Some(guess), Some(partial), mut stored) = (guess, entry.partial(), Vec::new()) else {
            return Vec::new();
        };
        let Ok(writer) = partial.writer(entry) else { return stored };
        for &frame in frames {
            if reuse.balance <= -MAX_WRONG_FRAMES {
                break;
            }
            let Some(content) = guess.range(partial.table.nar_range(frame)) else { continue };
            if partial.table.check(frame, &content).is_err() {
                reuse.balance -= 1;
            } else if self.local.put_frame(&writer, frame, &content).is_ok() {
                let saved = partial.table.file_range(frame..frame + 1);
                self.stats.count(|counts| counts.bytes_saved_by_reuse += saved.end - saved.start);
                reuse.balance = (reuse.balance + 1).min(MAX_WRONG_FRAMES);
                stored.push(frame);
            }
        }
        stored
    }
}
