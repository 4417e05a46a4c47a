//! What an unsigned listing may answer, and when one is worth asking for.

use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_nar::{Index, NodeKind};
use narfs_store_client::{Backoff, Cooldown};
use narfs_types::ParseError;
use serde::{Deserialize, Serialize};

use super::link::Link;

/// A download up to this size costs hardly more than its listing, and spares a round trip.
pub const MAX_FETCHED_WHOLE: u64 = 32 << 10;
/// A source is no longer asked after this many paths in a row had no listing.
const MAX_MISSES: u32 = 3;
/// A source that has had a listing may lack them only for its older paths.
const MAX_MISSES_AFTER_A_HIT: u32 = 8;
const WITHOUT_LISTINGS: Backoff = Backoff::new(Duration::from_secs(60), Duration::from_secs(3600));
/// A CDN takes about this long for any file that its edge lacks, a NAR too.
const SHORTEST_WAIT: Duration = Duration::from_secs(1);
/// After this long, a source is asked again whether it still has what it has listed.
pub const MAX_AGE: Duration = Duration::from_secs(24 * 60 * 60);
/// The same, if the source failed when it was asked.
pub const MAX_AGE_AFTER_A_FAILURE: Duration = Duration::from_secs(60);

/// How far the unsigned listings of a binary cache are believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Listings {
    /// They are not used.
    Off,
    /// They may say that a name is absent, and that a name is a directory.
    Probe,
    /// They may also give names, sizes and link targets.
    Trust,
}

/// What a program wants to know of one node of a tree.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Question {
    /// Whether this directory has an entry of that name, and the entry's attributes.
    Name(Arc<[u8]>),
    /// Its kind, mode and size.
    Attributes,
    /// The target of this link.
    Target,
    /// The entries of this directory.
    Entries,
    /// The contents of this file.
    Contents,
    /// These bytes of this file.
    Bytes(std::ops::Range<u64>),
}

impl Listings {
    /// The mode for a source, unless the user has chosen one.
    pub fn default_for(source: &dyn narfs_store_client::Source) -> Self {
        match source.file_access() {
            Some(_) if source.is_trusted() => Self::Trust,
            Some(files) if files.has_secure_link() => Self::Probe,
            _ => Self::Off,
        }
    }

    /// Whether a listing with this tree may answer a question about a node.
    pub(crate) fn may_answer(self, tree: &Index, node: u32, question: &Question) -> bool {
        let is_directory = |node| {
            matches!(tree.node(node).map(|node| node.kind), Some(NodeKind::Directory { .. }))
        };
        match (self, question) {
            (Self::Off, _) | (_, Question::Contents | Question::Bytes(_)) => false,
            // JSON cannot spell such a name, so its absence there says nothing.
            (_, Question::Name(name)) if str::from_utf8(name).is_err() => false,
            (Self::Trust, _) => true,
            (Self::Probe, Question::Name(name)) => tree.find(node, name).is_none_or(is_directory),
            (Self::Probe, Question::Attributes) => is_directory(node),
            (Self::Probe, Question::Target | Question::Entries) => false,
        }
    }

    /// Its name in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Probe => "probe",
            Self::Trust => "trust",
        }
    }
}

impl FromStr for Listings {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut modes = [Self::Probe, Self::Trust, Self::Off].into_iter();
        let mode = modes.find(|mode| mode.name().eq_ignore_ascii_case(text.trim()));
        mode.ok_or_else(|| ParseError::new("use of listings", text, "expected probe, trust or off"))
    }
}

/// Whether one source has had useful listings lately.
#[derive(Debug, Clone, Copy)]
pub struct ListingRecord {
    has_had_one: bool,
    misses_in_a_row: u32,
    pause: Cooldown,
    /// How long after their narinfos they have come lately.
    delay: Duration,
}

impl Default for ListingRecord {
    fn default() -> Self {
        let pause = Cooldown::new(WITHOUT_LISTINGS);
        Self { has_had_one: false, misses_in_a_row: 0, pause, delay: Duration::ZERO }
    }
}

impl ListingRecord {
    pub fn is_worth_asking(&self, now: Instant) -> bool {
        !self.pause.is_active(now)
    }

    /// How long after its narinfo to wait for a listing: as long as the `download` that it may save
    /// would take, and not at all if listings have been later than that.
    pub fn patience(&self, link: Link, download: u64) -> Duration {
        let saving = 2 * link.round_trip() + SHORTEST_WAIT.max(link.time_for(download));
        if self.delay < saving { saving } else { Duration::ZERO }
    }

    /// Notes how long after its narinfo a listing came, or failed to.
    pub fn note_delay(&mut self, delay: Duration) {
        self.delay = (self.delay * 3 + delay) / 4;
    }

    /// Notes whether a path that the source has came with a listing.
    pub fn note(&mut self, had_one: bool, now: Instant) {
        if had_one {
            *self = Self { has_had_one: true, delay: self.delay, ..Self::default() };
            return;
        }
        self.misses_in_a_row = self.misses_in_a_row.saturating_add(1);
        if self.misses_in_a_row
            >= if self.has_had_one { MAX_MISSES_AFTER_A_HIT } else { MAX_MISSES }
        {
            self.pause.fail(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use narfs_nar::{IndexBuilder, Writer};

    use super::*;

    #[test]
    fn each_mode_answers_just_what_its_row_of_the_table_allows() {
        let mut writer = Writer::new(Vec::new()).unwrap();
        writer.open_directory(b"").unwrap();
        writer.open_directory(b"dir").unwrap();
        writer.close_directory().unwrap();
        writer.file(b"file", false, 0, &b""[..]).unwrap();
        writer.symlink(b"link", b"dir").unwrap();
        writer.close_directory().unwrap();
        let mut builder = IndexBuilder::default();
        builder.push(&writer.finish().unwrap()).unwrap();
        let tree = builder.finish().unwrap();
        let [dir, file, link] = [&b"dir"[..], b"file", b"link"].map(|it| tree.find(0, it).unwrap());
        let name = |name: &[u8]| Question::Name(name.into());
        for (node, question, probe, trust) in [
            (0, name(b"absent"), true, true),
            (0, name(b"dir"), true, true),
            (0, name(b"file"), false, true),
            (0, name(b"link"), false, true),
            (0, name(b"\xff"), false, false),
            (dir, Question::Attributes, true, true),
            (file, Question::Attributes, false, true),
            (link, Question::Attributes, false, true),
            (link, Question::Target, false, true),
            (dir, Question::Entries, false, true),
            (file, Question::Contents, false, false),
        ] {
            let answers = [Listings::Off, Listings::Probe, Listings::Trust]
                .map(|mode| mode.may_answer(&tree, node, &question));
            assert_eq!(answers, [false, probe, trust], "{node}: {question:?}");
        }
    }

    #[test]
    fn late_listings_are_waited_for_only_where_the_download_would_take_longer() {
        let (mut record, link) = (ListingRecord::default(), Link::default());
        let is_waited_for = |record: &ListingRecord| {
            [100 << 10, 100 << 20].map(|download| !record.patience(link, download).is_zero())
        };
        for (millis, expected) in [(500, [true, true]), (3000, [false, true]), (0, [true, true])] {
            (0..20).for_each(|_| record.note_delay(Duration::from_millis(millis)));
            assert_eq!(is_waited_for(&record), expected, "{millis} ms");
        }
    }

    #[test]
    fn a_source_with_no_listings_is_asked_again_only_after_a_pause() {
        let (mut record, now) = (ListingRecord::default(), Instant::now());
        let misses_until_pause = |record: &mut ListingRecord| {
            (1..).find(|_| {
                record.note(false, now);
                !record.is_worth_asking(now)
            })
        };
        assert_eq!(misses_until_pause(&mut record), Some(3));
        assert!(record.is_worth_asking(now + Duration::from_secs(61)));
        record.note(true, now);
        assert_eq!(misses_until_pause(&mut record), Some(8));
    }
}
