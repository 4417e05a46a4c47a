//! What a job touched, in order, so that the next run can fetch it ahead of need.

mod recorder;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::Path;
use std::str::FromStr;
use std::{fs, io};

use narfs_types::{ParseError, StorePath, text};

pub use recorder::Recorder;

use crate::runs::Runs;

const HEADER: &str = "narfs-profile";
const VERSION: u64 = 1;
/// Reads are recorded as the numbers of the NAR's pieces of this length.
const PIECE_LEN: u64 = 256 << 10;
/// A note names the same reads more exactly, in pages of this length.
pub const PAGE_LEN: u64 = 4096;
const PAGES_NOTE: &str = "pages=";
const PROBED_NOTE: &str = "probed=";
const ABSENT_NOTE: &str = "absent=";
const MAX_FILE_MIB: u64 = 64;

/// A list of store paths, each with the pieces of its NAR that were read.
///
/// ```text
/// narfs-profile 1
/// /nix/store/p9zghh1nh1i44qi2jml50ww2z2z2wvd4-mailcap-2.1.54 0 4-6 #pages=0-3,300-400
/// #probed=/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hello
/// ```
///
/// A path may come again, with more pieces. Blank lines and comments are ignored, but for the notes
/// `#pages=`, `#probed=` and `#absent=`, which a reader may do without.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Profile {
    /// In order of first touch, each with the bytes of its NAR that were read.
    paths: Vec<(StorePath, Runs)>,
    /// The same bytes in order of use, each with the number of its path.
    reads: Vec<(usize, Range<u64>)>,
    probed: Vec<StorePath>,
    absent: Vec<StorePath>,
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

    /// The profile of these reads. Those of `paths` that have none count as probed.
    pub(crate) fn of<'a>(
        reads: impl Iterator<Item = (&'a StorePath, Range<u64>)>,
        paths: impl Iterator<Item = &'a StorePath>,
    ) -> Self {
        let (mut profile, mut places) = (Self::default(), HashMap::new());
        reads.for_each(|(path, bytes)| profile.add(&mut places, path, [bytes]));
        profile.probed = paths.filter(|path| !places.contains_key(path)).cloned().collect();
        profile
    }

    /// `places` has the number of each path so far.
    fn add(
        &mut self,
        places: &mut HashMap<StorePath, usize>,
        path: &StorePath,
        reads: impl IntoIterator<Item = Range<u64>>,
    ) {
        let place = *places.entry(path.clone()).or_insert_with(|| {
            self.paths.push((path.clone(), Runs::default()));
            self.paths.len() - 1
        });
        for bytes in reads {
            let new = self.paths[place].1.insert(bytes);
            self.reads.extend(new.into_iter().map(|bytes| (place, bytes)));
        }
    }

    /// The paths, in order of first touch.
    pub fn paths(&self) -> impl Iterator<Item = &StorePath> {
        self.paths.iter().map(|(path, _)| path)
    }

    /// The paths that were only looked into, so that a listing was enough.
    pub fn probed(&self) -> impl Iterator<Item = &StorePath> {
        self.probed.iter()
    }

    /// The paths that no source had.
    pub fn absent(&self) -> impl Iterator<Item = &StorePath> {
        self.absent.iter()
    }

    /// The bytes of NARs that were read, in order of first use and each once.
    pub fn reads(&self) -> impl Iterator<Item = (&StorePath, Range<u64>)> {
        self.reads.iter().map(|(number, bytes)| (&self.paths[*number].0, bytes.clone()))
    }

    /// The path of this number, and the bytes of its NAR that were read.
    #[doc(hidden)]
    pub fn reads_of(&self, number: usize) -> (&StorePath, Vec<Range<u64>>) {
        let (path, bytes) = &self.paths[number];
        (path, bytes.iter().collect())
    }
}

/// The bytes of runs such as `0` and `4-6`, whose numbers count units of `len`.
fn parse_runs<'a>(words: impl Iterator<Item = &'a str>, len: u64) -> Option<Vec<Range<u64>>> {
    let parse = |word: &str| {
        let (first, last) = word.split_once('-').unwrap_or((word, word));
        let [first, last] = [first, last].map(|it| it.parse::<u32>().ok().map(u64::from));
        first.zip(last).filter(|(a, b)| a <= b).map(|(first, last)| first * len..(last + 1) * len)
    };
    words.map(parse).collect()
}

impl FromStr for Profile {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |line: usize, reason: &dyn std::fmt::Display| {
            ParseError::unquoted("profile", format!("line {line}: {reason}"))
        };
        let split = text.lines().map(|line| line.split_once('#').unwrap_or((line, "")));
        let mut lines = (1..).zip(split).skip_while(|(_, (line, _))| line.trim().is_empty());
        let (number, (header, _)) = lines.next().unwrap_or((1, ("", "")));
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
        for (number, (line, note)) in lines {
            let noted = |key: &str| note.trim_end().strip_prefix(key);
            let mut words = line.split_whitespace();
            let Some(path) = words.next() else {
                profile.probed.extend(noted(PROBED_NOTE).and_then(|path| path.parse().ok()));
                profile.absent.extend(noted(ABSENT_NOTE).and_then(|path| path.parse().ok()));
                continue;
            };
            let path: StorePath = path.parse().map_err(|error| invalid(number, &error))?;
            let pieces = parse_runs(words, PIECE_LEN)
                .ok_or_else(|| invalid(number, &"expected numbers of pieces, as in `0 4-6`"))?;
            let pages = noted(PAGES_NOTE).and_then(|runs| parse_runs(runs.split(','), PAGE_LEN));
            profile.add(&mut places, &path, pages.unwrap_or(pieces));
        }
        // A path counts once, as the most that was done with it.
        let mut seen: HashSet<_> = places.into_keys().collect();
        profile.probed.retain(|path| seen.insert(path.clone()));
        profile.absent.retain(|path| seen.insert(path.clone()));
        Ok(profile)
    }
}
