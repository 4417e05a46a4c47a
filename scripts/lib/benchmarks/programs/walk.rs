//! This program walks trees and prints the seconds taken, then the entries, bytes and checksum.
//!
//!   walk stat|head|read|sum ROOT NAME...
//!
//! An interpreter's own time would hide the differences between filesystems.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

struct Walk {
    mode: String,
    buffer: Vec<u8>,
    entries: u64,
    bytes: u64,
    checksum: u64,
}

impl Walk {
    fn visit(&mut self, path: &Path, metadata: fs::Metadata) -> io::Result<()> {
        self.entries += 1;
        if metadata.is_dir() {
            for entry in fs::read_dir(path)? {
                let entry = entry?;
                self.visit(&entry.path(), entry.metadata()?)?;
            }
            return Ok(());
        }
        match (self.mode.as_str(), metadata.is_file()) {
            ("stat", _) => self.bytes += metadata.len(),
            ("head", true) => {
                self.bytes += File::open(path)?.read(&mut self.buffer[..4096])? as u64
            }
            ("read", true) => {
                let mut file = File::open(path)?;
                while let count @ 1.. = file.read(&mut self.buffer)? {
                    self.bytes += count as u64;
                }
            }
            ("sum", true) => self.add_to_sum(path, &fs::read(path)?),
            ("sum", false) => self.add_to_sum(path, fs::read_link(path)?.as_os_str().as_bytes()),
            _ => {}
        }
        Ok(())
    }

    /// The hashes are added up, since filesystems list a folder in different orders.
    fn add_to_sum(&mut self, path: &Path, contents: &[u8]) {
        let mut hasher = DefaultHasher::new();
        hasher.write(path.as_os_str().as_bytes());
        hasher.write(contents);
        self.checksum = self.checksum.wrapping_add(hasher.finish());
    }
}

fn main() -> io::Result<()> {
    let mut arguments = std::env::args().skip(1);
    let mode = arguments.next().expect("a mode");
    // Paths are relative, so that a deeper root costs no more.
    std::env::set_current_dir(arguments.next().expect("a root"))?;
    let mut walk = Walk { mode, buffer: vec![0; 128 << 10], entries: 0, bytes: 0, checksum: 0 };
    let start = Instant::now();
    for name in arguments {
        walk.visit(Path::new(&name), fs::symlink_metadata(&name)?)?;
    }
    let Walk { entries, bytes, checksum, .. } = walk;
    println!("{} {entries} {bytes} {checksum}", start.elapsed().as_secs_f64());
    Ok(())
}
