//! Repairing a folder that was copied. `tar` fills the holes of partial entries, and another disk
//! counts blocks in another way.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering;

use super::Folder;
use super::folder::open_shared;

impl Folder {
    /// No program can set a ctime, so no copy has the same one.
    fn identity(&self) -> io::Result<String> {
        let format = fs::metadata(self.dir().join("format"))?;
        Ok(format!("{} {}.{}\n", format.ino(), format.ctime(), format.ctime_nsec()))
    }

    fn mark_audited(&self) -> io::Result<()> {
        let (identity, mut file) = (self.identity()?, open_shared(&self.dir().join("identity"))?);
        file.write_all(identity.as_bytes())?;
        file.set_len(identity.len() as u64)
    }

    /// To be called when an entry has been added. A folder that was found empty is no copy.
    pub fn note_first_entry(&self) {
        if self.was_empty.swap(false, Ordering::Relaxed) {
            // Without the mark, the folder is only audited once more.
            let _ = self.mark_audited();
        }
    }

    /// Brings the holes back and corrects the usage, unless this very folder has been audited.
    pub fn audit_if_copied(&self) -> io::Result<()> {
        let Ok(identity) = self.identity() else { return Ok(()) };
        let marked = fs::read(self.dir().join("identity"));
        if !self.is_writable || marked.is_ok_and(|text| text == identity.as_bytes()) {
            return Ok(());
        }
        let entries = self.scan()?;
        self.was_empty.store(entries.is_empty(), Ordering::Relaxed);
        let mut is_done = !entries.is_empty();
        // A hole in a lower layer's file would cost a whole copy of it, and free nothing.
        for stored in entries.iter().filter(|_| !self.has_lower_layer) {
            if self.summary(stored.hash).is_ok_and(|summary| summary.is_partial())
                && let Some(file) = self.open_file(stored.hash)?
                && let Ok(entry) = Self::load(&file, stored.hash)
            {
                let punched = super::partial::punch_holes(&entry);
                is_done &= !punched.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
            }
        }
        self.ledger().recount()?;
        if is_done { self.mark_audited() } else { Ok(()) }
    }
}
