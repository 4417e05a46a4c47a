use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use narfs_types::StorePath;
use parking_lot::Mutex;

use super::{ABSENT_NOTE, HEADER, PAGE_LEN, PAGES_NOTE, PIECE_LEN, PROBED_NOTE, Profile, VERSION};
use crate::runs::Runs;

/// The last line is written anew as it grows, so it is kept short.
const MAX_RUNS_IN_A_LINE: usize = 16;

/// Writes a [`Profile`]. The file is whole after every touch, so no ending can lose any of it.
/// Clones write to the same file.
#[derive(Debug, Clone)]
pub struct Recorder(Arc<Mutex<Log>>);

#[derive(Debug)]
struct Log {
    file: File,
    len: u64,
    /// The bytes that were read of each path that was used.
    seen: HashMap<StorePath, Runs>,
    noted: HashSet<(&'static str, StorePath)>,
    /// The last line, while it can still grow.
    last: Option<Line>,
    has_failed: bool,
}

#[derive(Debug)]
struct Line {
    offset: u64,
    path: StorePath,
    reads: Vec<Range<u64>>,
}

impl Recorder {
    /// Makes `file` an empty profile, unless it holds something other than a profile.
    pub fn create_file(file: &Path) -> io::Result<()> {
        let has_contents = file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
        if has_contents && Profile::read(file).is_err() {
            let reason = "it holds no profile that narfs can read; remove it, or name another file";
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, reason));
        }
        fs::write(file, format!("{HEADER} {VERSION}\n"))
    }

    /// Goes on with a profile that [`create_file`](Self::create_file) or another recorder began.
    pub fn resume(file: &Path) -> io::Result<Self> {
        let Profile { paths, probed, absent, .. } = Profile::read(file)?;
        let probed = probed.into_iter().map(|path| (PROBED_NOTE, path));
        let noted = probed.chain(absent.into_iter().map(|path| (ABSENT_NOTE, path))).collect();
        let file = File::options().write(true).open(file)?;
        let (len, seen) = (file.metadata()?.len(), paths.into_iter().collect());
        Ok(Self(Mutex::new(Log { file, len, seen, noted, last: None, has_failed: false }).into()))
    }

    /// Whether a [`touch`](Self::touch) is sure to add nothing. Never waits.
    pub fn has(&self, path: &StorePath, bytes: Range<u64>) -> bool {
        let Some(log) = self.0.try_lock() else { return false };
        log.seen.get(path).is_some_and(|seen| seen.missing(whole_pages(bytes)).is_empty())
    }

    /// Notes that a path was used, and which bytes of its NAR were read, if any. Blocks.
    pub fn touch(&self, path: &StorePath, bytes: Range<u64>) {
        self.write(|log| log.add(path, whole_pages(bytes)));
    }

    /// Notes that a path was looked into without its NAR. Blocks.
    pub fn probe(&self, path: &StorePath) {
        self.write(|log| log.note(PROBED_NOTE, path));
    }

    /// Notes that no source had a path. Blocks.
    pub fn miss(&self, path: &StorePath) {
        self.write(|log| log.note(ABSENT_NOTE, path));
    }

    fn write(&self, change: impl FnOnce(&mut Log) -> io::Result<()>) {
        let mut log = self.0.lock();
        if let Err(error) = change(&mut log)
            && !std::mem::replace(&mut log.has_failed, true)
        {
            tracing::error!("cannot record, so the profile will be incomplete: {error}");
        }
    }
}

fn whole_pages(bytes: Range<u64>) -> Range<u64> {
    let last = u64::from(u32::MAX) * PAGE_LEN;
    let pages = bytes.start / PAGE_LEN * PAGE_LEN..bytes.end.min(last).next_multiple_of(PAGE_LEN);
    if bytes.is_empty() { 0..0 } else { pages }
}

impl Log {
    fn add(&mut self, path: &StorePath, bytes: Range<u64>) -> io::Result<()> {
        let is_new = !self.seen.contains_key(path);
        let new_reads = self.seen.entry(path.clone()).or_default().insert(bytes);
        if !is_new && new_reads.is_empty() {
            return Ok(());
        }
        let last = self.last.take();
        let mut line = last
            .filter(|line| line.path == *path && line.reads.len() < MAX_RUNS_IN_A_LINE)
            .unwrap_or_else(|| Line { offset: self.len, path: path.clone(), reads: Vec::new() });
        for read in new_reads {
            match line.reads.last_mut().filter(|last| last.end == read.start) {
                Some(last) => last.end = read.end,
                None => line.reads.push(read),
            }
        }
        self.end_with(&line.text(), line.offset)?;
        self.last = Some(line);
        Ok(())
    }

    fn note(&mut self, key: &'static str, path: &StorePath) -> io::Result<()> {
        if self.seen.contains_key(path) || !self.noted.insert((key, path.clone())) {
            return Ok(());
        }
        self.last = None;
        self.end_with(&format!("#{key}{path}"), self.len)
    }

    /// The text is padded, since it must cover what it replaces.
    fn end_with(&mut self, text: &str, at: u64) -> io::Result<()> {
        let width = (self.len - at).saturating_sub(1) as usize;
        let line = format!("{text:width$}\n");
        self.file.write_all_at(line.as_bytes(), at)?;
        self.len = at + line.len() as u64;
        Ok(())
    }
}

impl Line {
    fn text(&self) -> String {
        let word = |run: Range<u64>| match (run.start, run.end - 1) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        };
        let in_units =
            |len: u64| self.reads.iter().map(move |it| it.start / len..it.end.div_ceil(len));
        let mut pieces = Runs::default();
        in_units(PIECE_LEN).for_each(|run| drop(pieces.insert(run)));
        let mut words = vec![self.path.to_string()];
        words.extend(pieces.iter().map(word));
        if !self.reads.is_empty() {
            let pages = Vec::from_iter(in_units(PAGE_LEN).map(word));
            words.push(format!("#{PAGES_NOTE}{}", pages.join(",")));
        }
        words.join(" ")
    }
}
