//! What a job touched, in order, so that the next run can fetch it ahead of need.

mod recorder;

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};
use std::path::Path;
use std::str::FromStr;
use std::{fs, io};

use narfs_types::{ParseError, StorePath, text};

pub use recorder::Recorder;

const HEADER: &str = "narfs-profile";
const VERSION: u64 = 1;
/// Reads are recorded as the numbers of the NAR's pieces of this length.
const PIECE_LEN: u64 = 256 << 10;
const MAX_FILE_MIB: u64 = 64;

/// A list of store paths, each with the pieces of its NAR that were read.
///
/// ```text
/// narfs-profile 1
/// /nix/store/p9zghh1nh1i44qi2jml50ww2z2z2wvd4-mailcap-2.1.54 0 4-6
/// ```
///
/// A path may come again, with more pieces. Blank lines, and all from a `#` on, are ignored.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Profile {
    /// In order of first touch.
    paths: Vec<(StorePath, Vec<RangeInclusive<u32>>)>,
}

impl Profile {
    /// Reads a file.
    pub fn read(file: &Path) -> io::Result<Self> {
        let read = || {
            let bytes = text::read_bytes(fs::File::open(file)?, MAX_FILE_MIB)?;
            text::decode(&bytes).and_then(|text| text.parse()).map_err(io::Error::other)
        };
        read().map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", file.display())))
    }

    /// The paths, in order of first touch.
    pub fn paths(&self) -> impl Iterator<Item = &StorePath> {
        self.paths.iter().map(|(path, _)| path)
    }

    /// The path of this number, and the bytes of its NAR that were read.
    pub(crate) fn reads(&self, number: usize) -> (&StorePath, Vec<Range<u64>>) {
        let (path, pieces) = &self.paths[number];
        (path, byte_ranges(pieces))
    }
}

/// The bytes of these pieces, in order and each once, however often a profile lists them.
fn byte_ranges(runs: &[RangeInclusive<u32>]) -> Vec<Range<u64>> {
    let mut runs = runs.to_vec();
    runs.sort_by_key(|run| *run.start());
    let mut covered = 0;
    let new_bytes = runs.iter().map(|run| {
        let start = covered.max(u64::from(*run.start()) * PIECE_LEN);
        covered = covered.max((u64::from(*run.end()) + 1) * PIECE_LEN);
        start..covered
    });
    new_bytes.filter(|bytes| !bytes.is_empty()).collect()
}

impl FromStr for Profile {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |line: usize, reason: &dyn std::fmt::Display| {
            ParseError::unquoted("profile", format!("line {line}: {reason}"))
        };
        let uncommented = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        let mut lines = (1..).zip(uncommented).filter(|(_, line)| !line.trim().is_empty());
        let (number, header) = lines.next().unwrap_or((1, ""));
        match header.trim().strip_prefix(HEADER).and_then(|version| version.trim().parse().ok()) {
            Some(VERSION) => {}
            Some(version @ 2..) => {
                return Err(invalid(
                    number,
                    &format_args!("version {version} is newer than this narfs; upgrade narfs"),
                ));
            }
            _ => {
                return Err(invalid(
                    number,
                    &format_args!("expected `{HEADER} {VERSION}`; --record writes a profile"),
                ));
            }
        }
        let (mut profile, mut places) = (Self::default(), HashMap::new());
        for (number, line) in lines {
            let mut words = line.split_whitespace();
            let path: StorePath = words
                .next()
                .unwrap_or_default()
                .parse()
                .map_err(|error| invalid(number, &error))?;
            let place = *places.entry(path.clone()).or_insert_with(|| {
                profile.paths.push((path, Vec::new()));
                profile.paths.len() - 1
            });
            for word in words {
                let (first, last) = word.split_once('-').unwrap_or((word, word));
                let pieces =
                    first.parse().ok().zip(last.parse().ok()).filter(|(first, last)| first <= last);
                let (first, last) = pieces
                    .ok_or_else(|| invalid(number, &"expected numbers of pieces, as in `0 4-6`"))?;
                profile.paths[place].1.push(first..=last);
            }
        }
        Ok(profile)
    }
}
