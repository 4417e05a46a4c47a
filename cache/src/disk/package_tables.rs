//! The package indexes that the folder keeps for others. Their format is not our concern.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::time::SystemTime;

use super::Folder;

const PART: &str = "packages";

impl Folder {
    pub fn open_package_table(&self, name: &str) -> io::Result<File> {
        File::open(self.dir().join(PART).join(name))
    }

    pub fn read_package_table(&self, name: &str) -> io::Result<(Vec<u8>, SystemTime)> {
        let (mut file, mut bytes) = (self.open_package_table(name)?, Vec::new());
        file.read_to_end(&mut bytes)?;
        Ok((bytes, file.metadata()?.modified()?))
    }

    pub fn keep_package_table(&self, name: &str, bytes: &[u8], time: SystemTime) -> io::Result<()> {
        let (mut file, path) = self.create_in(PART, &format!("new-{:x}", fastrand::u64(..)))?;
        let mut write = || {
            file.write_all(bytes)?;
            file.set_modified(time)?;
            // A table has no checksums that would catch a power cut.
            file.sync_all()?;
            fs::rename(&path, path.with_file_name(name))
        };
        write().inspect_err(|_| drop(fs::remove_file(&path)))
    }

    pub fn remove_package_tables(&self) -> io::Result<()> {
        self.list(PART)?.iter().try_for_each(|file| fs::remove_file(file.path()))
    }
}
