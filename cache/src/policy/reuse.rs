//! When to try a rebuild's predecessor in place of a download.

use std::time::Duration;

use super::link::Link;

/// About how fast a guess is read, rewritten and hashed.
const CHECKED_BYTES_PER_SECOND: f64 = 800e6;
/// A guess goes first if, when it is wrong, it adds less than this share to the download's time.
const TOLERATED_DELAY: f64 = 0.07;
/// After this many wrong guesses in a row, only one in so many is still tried beside a download.
const PATIENCE: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    /// The download starts only if the guess is wrong.
    First,
    /// Both start, and the first to succeed ends the other.
    Beside,
    Skip,
}

/// How the guesses of this process have gone.
#[derive(Debug, Clone, Copy, Default)]
pub struct GuessRecord {
    /// Rises with each right guess and falls with each wrong one, within narrow bounds.
    confidence: u32,
    wrong_in_a_row: u32,
    chances: u32,
}

impl GuessRecord {
    pub fn choose(&mut self, link: Link, nar_size: u64, download_size: u64) -> Strategy {
        let check = Duration::from_secs_f64((nar_size as f64 / CHECKED_BYTES_PER_SECOND).min(1e6));
        let download = link.round_trip() + link.time_for(download_size);
        self.chances = self.chances.wrapping_add(1);
        if self.confidence > 0 || check <= download.mul_f64(TOLERATED_DELAY) {
            Strategy::First
        } else if self.wrong_in_a_row < PATIENCE || self.chances.is_multiple_of(PATIENCE + 1) {
            Strategy::Beside
        } else {
            Strategy::Skip
        }
    }

    pub fn note(&mut self, was_right: bool) {
        (self.confidence, self.wrong_in_a_row) = match was_right {
            true => ((self.confidence + 1).min(PATIENCE), 0),
            false => (self.confidence.saturating_sub(1), self.wrong_in_a_row.saturating_add(1)),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_a_fast_link_a_download_waits_only_for_guesses_that_have_been_right() {
        let (mut record, slow, mut fast) =
            (GuessRecord::default(), Link::default(), Link::default());
        fast.carried(125 << 20, Duration::from_secs(1));
        let choose = |record: &mut GuessRecord, link| record.choose(link, 90 << 20, 30 << 20);
        assert_eq!(
            [slow, fast].map(|it| choose(&mut record, it)),
            [Strategy::First, Strategy::Beside]
        );
        record.note(true);
        assert_eq!(choose(&mut record, fast), Strategy::First);
        (0..3).for_each(|_| record.note(false));
        let tried = (0..40).map(|_| choose(&mut record, fast)).filter(|it| *it != Strategy::Skip);
        assert_eq!(Vec::from_iter(tried), [Strategy::Beside; 10]);
    }
}
