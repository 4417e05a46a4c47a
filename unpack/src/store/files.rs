//! Writing and removing trees. Each step names one entry of an open folder and follows no link, so
//! nothing that a tree holds can lead outside it.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use narfs_cache::Entry;
use narfs_nar::NodeKind;
use rustix::fs::{self, AtFlags, Dir, Mode, OFlags, Timespec, Timestamps};
use rustix::io::Errno;

pub const READABLE: Mode = Mode::from_raw_mode(0o444);
pub const SEARCHABLE: Mode = Mode::from_raw_mode(0o555);
pub const WRITABLE_FOLDER: Mode = Mode::from_raw_mode(0o755);
const SAFELY: OFlags = OFlags::NOFOLLOW.union(OFlags::CLOEXEC);
const CHUNK_LEN: u64 = 256 << 10;
/// Nix gives every file this time.
const ONE_SECOND: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
const TIMES: Timestamps = Timestamps { last_access: ONE_SECOND, last_modification: ONE_SECOND };

/// Gives bytes of the NAR that have turned out to be damaged on the disk.
type Repair<'a> = &'a dyn Fn(Range<u64>) -> io::Result<Vec<u8>>;

/// Opens a folder, and makes it if it is missing.
pub fn subfolder(dir: &OwnedFd, name: &str) -> io::Result<OwnedFd> {
    let is_new = match fs::mkdirat(dir, name, WRITABLE_FOLDER) {
        Err(Errno::EXIST) => false,
        made => made.map(|()| true)?,
    };
    let folder = open_folder(dir, name.as_bytes()).map_err(|errno| match errno {
        Errno::NOTDIR | Errno::LOOP => {
            io::Error::other(format!("its {name} is a link or a file, and must be a folder"))
        }
        errno => errno.into(),
    })?;
    if is_new {
        fs::fchmod(&folder, WRITABLE_FOLDER)?;
    }
    Ok(folder)
}

/// Opens a file of narfs's own, and makes it if it is missing.
pub fn open_own(file: &Path) -> io::Result<File> {
    Ok(fs::open(file, OFlags::CREATE | OFlags::RDWR | SAFELY, Mode::from_raw_mode(0o644))?.into())
}

pub fn reset_time(dir: impl AsFd, name: impl rustix::path::Arg) -> io::Result<()> {
    Ok(fs::utimensat(dir, name, &TIMES, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Writes an entry's files as Nix would: read-only, and with its time.
pub fn write_tree(
    dir: &OwnedFd,
    name: &str,
    entry: &Entry,
    folder_mode: Mode,
    repair: Repair<'_>,
) -> io::Result<()> {
    Writer { entry, folder_mode, repair, buffer: Vec::new(), buffered: 0..0, offset_in_buffer: 0 }
        .write(dir, name.as_bytes(), 0)
}

struct Writer<'a> {
    entry: &'a Entry,
    folder_mode: Mode,
    repair: Repair<'a>,
    buffer: Vec<u8>,
    /// The bytes of the NAR that `buffer` has, and where in it they start.
    buffered: Range<u64>,
    offset_in_buffer: usize,
}

impl Writer<'_> {
    /// A NAR is less than 64 levels deep.
    fn write(&mut self, dir: &OwnedFd, name: &[u8], number: u32) -> io::Result<()> {
        let index = self.entry.index();
        let node = |number| index.node(number).ok_or(io::ErrorKind::InvalidData);
        let (written, mode): (OwnedFd, _) = match node(number)?.kind {
            NodeKind::Symlink(target) => {
                fs::symlinkat(target, dir, name)?;
                return reset_time(dir, name);
            }
            NodeKind::File { executable, offset, size } => {
                let mode = if executable { SEARCHABLE } else { READABLE };
                let mut file = File::from(fs::openat(
                    dir,
                    name,
                    OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY | SAFELY,
                    mode,
                )?);
                self.copy(offset..offset + size, &mut file)?;
                (file.into(), mode)
            }
            NodeKind::Directory { entries, .. } => {
                fs::mkdirat(dir, name, Mode::RWXU)?;
                let folder = open_folder(dir, name)?;
                for number in entries {
                    let name = node(number)?.name;
                    // The parser has refused such a name, but the index has been on a disk since.
                    if name.contains(&b'/') {
                        return Err(io::ErrorKind::InvalidData.into());
                    }
                    self.write(&folder, name, number)?;
                }
                (folder, self.folder_mode)
            }
        };
        // The umask must not count.
        fs::fchmod(&written, mode)?;
        Ok(fs::futimens(&written, &TIMES)?)
    }

    /// Files come in the order of the NAR, so one read serves many small ones.
    fn copy(&mut self, mut rest: Range<u64>, file: &mut File) -> io::Result<()> {
        while !rest.is_empty() {
            if !self.buffered.contains(&rest.start) {
                self.fill(rest.start..self.entry.info().nar_size.min(rest.start + CHUNK_LEN))?;
            }
            let (skipped, end) =
                (rest.start - self.buffered.start, rest.end.min(self.buffered.end));
            file.write_all(
                &self.buffer[self.offset_in_buffer + skipped as usize..]
                    [..(end - rest.start) as usize],
            )?;
            rest.start = end;
        }
        Ok(())
    }

    fn fill(&mut self, range: Range<u64>) -> io::Result<()> {
        let read = self
            .entry
            .read_stored(range.clone(), &mut self.buffer)
            .map(|it| (it.as_ptr().addr(), it.len()));
        let (offset, len) = match read {
            Some((address, len)) => (address - self.buffer.as_ptr().addr(), len),
            None => {
                self.buffer = (self.repair)(range.clone())?;
                (0, self.buffer.len())
            }
        };
        (self.offset_in_buffer, self.buffered) = (offset, range.start..range.start + len as u64);
        if len == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

/// Removes a name and all below it, read-only or not. One that is missing is no error.
pub fn remove_tree(dir: &OwnedFd, name: &[u8]) -> io::Result<()> {
    match fs::unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => return Ok(()),
        Err(Errno::ISDIR) => {}
        Err(errno) => return Err(errno.into()),
    }
    let folder = open_folder(dir, name)?;
    fs::fchmod(&folder, Mode::RWXU)?;
    for entry in Dir::read_from(&folder)?.collect::<Result<Vec<_>, _>>()? {
        let name = entry.file_name().to_bytes();
        if name != b"." && name != b".." {
            remove_tree(&folder, name)?;
        }
    }
    Ok(fs::unlinkat(dir, name, AtFlags::REMOVEDIR)?)
}

fn open_folder(dir: &OwnedFd, name: &[u8]) -> Result<OwnedFd, Errno> {
    fs::openat(dir, name, OFlags::DIRECTORY | SAFELY, Mode::empty())
}
