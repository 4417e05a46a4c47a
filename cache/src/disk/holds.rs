//! Telling other processes which paths a mount's kernel holds, and which a process has reserved.
//!
//! Each line is `+HASH` or `-HASH`, and the last line about a path counts.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use narfs_types::StorePathHash;

use super::Folder;
use super::folder::names;

/// A file is written anew once it has this many lines more than twice its paths.
const SPARE_LINES: usize = 1024;
/// Starts the name of a file of reserved paths, which earlier versions take for held ones.
const RESERVED: &str = "reserved-";

/// This process's file in `holds/`. Dropping it removes the file.
#[derive(Default)]
pub struct HoldsFile {
    held: HashSet<StorePathHash>,
    open: Option<(File, PathBuf)>,
    line_count: usize,
    prefix: &'static str,
}

impl HoldsFile {
    /// A file that says that these paths are reserved.
    pub fn reserving(folder: &Folder, hashes: &[StorePathHash]) -> io::Result<Self> {
        let (held, open, line_count) = Default::default();
        let mut file = Self { held, open, line_count, prefix: RESERVED };
        file.update(folder, &Vec::from_iter(hashes.iter().map(|hash| (*hash, true))))?;
        Ok(file)
    }

    pub fn update(&mut self, folder: &Folder, changes: &[(StorePathHash, bool)]) -> io::Result<()> {
        for &(hash, is_held) in changes {
            apply(&mut self.held, hash, is_held);
        }
        self.line_count += changes.len();
        let is_short = self.line_count <= 2 * self.held.len() + SPARE_LINES;
        if let Some((file, path)) = &mut self.open
            && is_short
            && names(path, file)
        {
            return file.write_all(lines(changes.iter().copied()).as_bytes());
        } else if self.held.is_empty() {
            self.remove();
            return Ok(());
        }
        let (mut file, path) = loop {
            let (file, path) =
                folder.create_in("holds", &format!("{}{:x}", self.prefix, fastrand::u64(..)))?;
            // Another process may take it for a dead mount's before we have locked it.
            match file.try_lock() {
                Ok(()) if names(&path, &file) => break (file, path),
                Err(fs::TryLockError::Error(error)) => return Err(error),
                _ => {}
            }
        };
        file.write_all(lines(self.held.iter().map(|&hash| (hash, true))).as_bytes())?;
        self.remove();
        (self.open, self.line_count) = (Some((file, path)), self.held.len());
        Ok(())
    }

    fn remove(&mut self) {
        // A file that stays is unlocked, and the next reader removes it.
        self.open.take().into_iter().for_each(|(_, path)| drop(fs::remove_file(path)));
    }
}

impl Drop for HoldsFile {
    fn drop(&mut self) {
        self.remove();
    }
}

impl Folder {
    /// What living processes hold, and whether any has reserved it. The files of dead ones are removed.
    pub fn held(&self) -> io::Result<HashMap<StorePathHash, bool>> {
        let mut all = HashMap::new();
        for found in self.list("holds")? {
            let (path, name) = (found.path(), found.file_name());
            let Ok(file) = File::open(&path) else { continue };
            if file.try_lock_shared().is_ok() {
                let _ = fs::remove_file(&path);
                continue;
            }
            let mut held = HashSet::new();
            for line in io::read_to_string(file).unwrap_or_default().lines() {
                if let Some(Ok(hash)) = line.get(1..).map(str::parse) {
                    apply(&mut held, hash, line.starts_with('+'));
                }
            }
            for hash in held {
                *all.entry(hash).or_default() |= name.to_string_lossy().starts_with(RESERVED);
            }
        }
        Ok(all)
    }
}

fn apply(held: &mut HashSet<StorePathHash>, hash: StorePathHash, is_held: bool) {
    let _is_change = if is_held { held.insert(hash) } else { held.remove(&hash) };
}

fn lines(changes: impl Iterator<Item = (StorePathHash, bool)>) -> String {
    changes.map(|(hash, is_held)| format!("{}{hash}\n", if is_held { '+' } else { '-' })).collect()
}
