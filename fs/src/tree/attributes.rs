use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType, INodeNo};
use narfs_cache::Shape;

pub const BLOCK_SIZE: u32 = 4096;
/// For how long the kernel may keep what we tell it.
pub const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// A node as a real store shows it.
pub fn of(inode: u64, shape: Shape, (uid, gid): (u32, u32)) -> FileAttr {
    let (kind, perm, size, nlink) = match shape {
        Shape::File(size) => (FileType::RegularFile, 0o444, size, 1),
        Shape::Executable(size) => (FileType::RegularFile, 0o555, size, 1),
        Shape::Symlink(len) => (FileType::Symlink, 0o777, len, 1),
        Shape::Directory(subdirectories) => {
            (FileType::Directory, 0o555, BLOCK_SIZE.into(), subdirectories.saturating_add(2))
        }
    };
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1);
    FileAttr {
        ino: INodeNo(inode),
        size,
        blocks: size.div_ceil(512),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind,
        perm,
        nlink,
        uid,
        gid,
        rdev: 0,
        blksize: BLOCK_SIZE,
        flags: 0,
    }
}

/// Inode 0 lets the kernel remember that a name is absent.
pub fn of_absent_name() -> FileAttr {
    of(0, Shape::File(0), (0, 0))
}
