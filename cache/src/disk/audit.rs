//! Repairing a folder that was copied. `tar` fills the holes of partial entries, and another disk
//! counts blocks in another way.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;

use super::Folder;
use super::folder::open_shared;

impl Folder {
    /// Brings the holes back and corrects the usage, unless this very folder has been audited.
    pub fn audit_if_copied(&self) -> io::Result<()> {
        let Ok(format) = fs::metadata(self.dir().join("format")) else { return Ok(()) };
        // No program can set a ctime, so no copy has the same one.
        let identity = format!("{} {}.{}\n", format.ino(), format.ctime(), format.ctime_nsec());
        let file = self.dir().join("identity");
        if !self.is_writable || fs::read(&file).is_ok_and(|text| text == identity.as_bytes()) {
            return Ok(());
        }
        let entries = self.scan()?;
        // An empty folder costs nothing to audit again.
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
        if is_done {
            let mut file = open_shared(&file)?;
            file.write_all(identity.as_bytes())?;
            file.set_len(identity.len() as u64)?;
        }
        Ok(())
    }
}
