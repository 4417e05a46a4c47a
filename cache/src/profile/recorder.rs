use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use narfs_types::StorePath;
use parking_lot::Mutex;

use super::{HEADER, PIECE_LEN, Profile, VERSION};

/// Writes a [`Profile`]. The file is whole after every touch, so no ending can lose any of it.
#[derive(Debug)]
pub struct Recorder(Mutex<Log>);

#[derive(Debug)]
struct Log {
    file: File,
    len: u64,
    seen: HashMap<StorePath, HashSet<u32>>,
    /// The path on the last line, which can still grow.
    last_path: Option<StorePath>,
    /// The run of pieces that ends that line, and where its word starts.
    last_run: Option<(u32, u32, u64)>,
    has_failed: bool,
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
        let recorded = Profile::read(file)?.paths.into_iter();
        // The pieces of a longer run are simply recorded again.
        let seen = recorded
            .map(|(path, runs)| {
                (path, runs.into_iter().flat_map(|run| run.take(1 << 16)).collect())
            })
            .collect();
        let file = File::options().write(true).open(file)?;
        let len = file.metadata()?.len();
        Ok(Self(Mutex::new(Log {
            file,
            len,
            seen,
            last_path: None,
            last_run: None,
            has_failed: false,
        })))
    }

    /// Whether a [`touch`](Self::touch) is sure to add nothing. Never waits.
    pub fn has(&self, path: &StorePath, bytes: Range<u64>) -> bool {
        let Some(log) = self.0.try_lock() else { return false };
        log.seen.get(path).is_some_and(|seen| pieces(bytes).all(|piece| seen.contains(&piece)))
    }

    /// Notes that a path was used, and which bytes of its NAR were read, if any. Blocks.
    pub fn touch(&self, path: &StorePath, bytes: Range<u64>) {
        let mut log = self.0.lock();
        if let Err(error) = log.add(path, pieces(bytes))
            && !std::mem::replace(&mut log.has_failed, true)
        {
            tracing::error!("cannot record, so the profile will be incomplete: {error}");
        }
    }
}

fn pieces(bytes: Range<u64>) -> impl Iterator<Item = u32> {
    let end = if bytes.is_empty() { 0 } else { bytes.end.div_ceil(PIECE_LEN) };
    (bytes.start / PIECE_LEN..end).flat_map(u32::try_from)
}

impl Log {
    fn add(&mut self, path: &StorePath, pieces: impl Iterator<Item = u32>) -> io::Result<()> {
        if !self.seen.contains_key(path) {
            self.seen.insert(path.clone(), HashSet::new());
            self.start_line(path)?;
        }
        for piece in pieces {
            if !self.seen.get_mut(path).is_some_and(|seen| seen.insert(piece)) {
                continue;
            } else if self.last_path.as_ref() != Some(path) {
                self.start_line(path)?;
            }
            let (first, at, word) = match self.last_run {
                Some((first, last, at)) if last.checked_add(1) == Some(piece) => {
                    (first, at, format!(" {first}-{piece}"))
                }
                _ => (piece, self.len - 1, format!(" {piece}")),
            };
            self.end_with(&word, at)?;
            self.last_run = Some((first, piece, at));
        }
        Ok(())
    }

    fn start_line(&mut self, path: &StorePath) -> io::Result<()> {
        self.end_with(&path.to_string(), self.len)?;
        (self.last_path, self.last_run) = (Some(path.clone()), None);
        Ok(())
    }

    fn end_with(&mut self, text: &str, at: u64) -> io::Result<()> {
        self.file.write_all_at(format!("{text}\n").as_bytes(), at)?;
        self.len = at + text.len() as u64 + 1;
        Ok(())
    }
}
