//! Every system call that takes a path, and which of its arguments say how that is looked up.

use libc::*;

/// One path that a call takes. The numbers are those of arguments.
#[derive(Debug, Clone, Copy)]
pub struct PathArgument {
    /// The folder that a relative path starts from, unless that is the working folder.
    pub start: Option<usize>,
    pub path: usize,
    pub last: Last,
}

/// What becomes of a link at the end of the path.
#[derive(Debug, Clone, Copy)]
pub enum Last {
    Followed,
    Kept,
    FollowedUnless(usize, c_int),
    FollowedIf(usize, c_int),
    /// The flags of `open` are in this argument.
    Opened(usize),
    /// This argument points to an `open_how`.
    OpenedBy(usize),
    /// The file is run. Any flags are in this argument.
    Run(Option<usize>),
}

use Last::*;

const fn path(path: usize, last: Last) -> PathArgument {
    PathArgument { start: None, path, last }
}

/// The folder's descriptor comes just before the path.
const fn at(start: usize, last: Last) -> PathArgument {
    PathArgument { start: Some(start), path: start + 1, last }
}

const fn at_with_flags(flags: usize) -> PathArgument {
    at(0, FollowedUnless(flags, AT_SYMLINK_NOFOLLOW))
}

const FOLLOWED: &[PathArgument] = &[path(0, Followed)];
const KEPT: &[PathArgument] = &[path(0, Kept)];
const FOLLOWED_AT: &[PathArgument] = &[at(0, Followed)];
const KEPT_AT: &[PathArgument] = &[at(0, Kept)];
const BOTH_KEPT_AT: &[PathArgument] = &[at(0, Kept), at(2, Kept)];

/// libc names this one for only some builds of AArch64.
const SYS_RENAMEAT: c_long = if cfg!(target_arch = "x86_64") { 264 } else { 38 };

type Table = &'static [(c_long, &'static [PathArgument])];

/// From 424 on, a call has one number on all architectures, and libc does not name them all.
const EVERYWHERE: Table = &[
    (SYS_openat, &[at(0, Opened(2))]),
    (SYS_newfstatat, &[at_with_flags(3)]),
    (SYS_statx, &[at_with_flags(2)]),
    (SYS_readlinkat, KEPT_AT),
    (SYS_faccessat, FOLLOWED_AT),
    (SYS_execve, &[path(0, Run(None))]),
    (SYS_execveat, &[at(0, Run(Some(4)))]),
    (SYS_chdir, FOLLOWED),
    (SYS_chroot, FOLLOWED),
    (SYS_statfs, FOLLOWED),
    (SYS_truncate, FOLLOWED),
    (SYS_mkdirat, KEPT_AT),
    (SYS_mknodat, KEPT_AT),
    (SYS_unlinkat, KEPT_AT),
    (SYS_RENAMEAT, BOTH_KEPT_AT),
    (SYS_renameat2, BOTH_KEPT_AT),
    (SYS_linkat, &[at(0, FollowedIf(4, AT_SYMLINK_FOLLOW)), at(2, Kept)]),
    (SYS_symlinkat, &[at(1, Kept)]),
    (SYS_fchmodat, FOLLOWED_AT),
    (SYS_fchownat, &[at_with_flags(4)]),
    (SYS_utimensat, &[at_with_flags(3)]),
    (SYS_getxattr, FOLLOWED),
    (SYS_setxattr, FOLLOWED),
    (SYS_listxattr, FOLLOWED),
    (SYS_removexattr, FOLLOWED),
    (SYS_lgetxattr, KEPT),
    (SYS_lsetxattr, KEPT),
    (SYS_llistxattr, KEPT),
    (SYS_lremovexattr, KEPT),
    (SYS_inotify_add_watch, &[path(1, FollowedUnless(2, IN_DONT_FOLLOW as c_int))]),
    (SYS_fanotify_mark, &[at(3, FollowedUnless(1, FAN_MARK_DONT_FOLLOW as c_int))]),
    (SYS_name_to_handle_at, &[at(0, FollowedIf(4, AT_SYMLINK_FOLLOW))]),
    (SYS_mount, &[path(0, Followed), path(1, Followed)]),
    (SYS_umount2, &[path(0, FollowedUnless(1, UMOUNT_NOFOLLOW))]),
    (SYS_pivot_root, &[path(0, Followed), path(1, Followed)]),
    (SYS_setns, &[]),
    (SYS_acct, FOLLOWED),
    (SYS_swapon, FOLLOWED),
    (SYS_swapoff, FOLLOWED),
    (SYS_quotactl, &[path(1, Followed)]),
    (428, &[at_with_flags(2)]), // open_tree
    (SYS_move_mount, &[at(0, FollowedIf(4, 1)), at(2, FollowedIf(4, 16))]),
    (433, &[at(0, FollowedUnless(2, 2))]), // fspick
    (437, &[at(0, OpenedBy(2))]),          // openat2
    (439, &[at_with_flags(3)]),            // faccessat2
    (442, &[at_with_flags(2)]),            // mount_setattr
    (452, &[at_with_flags(3)]),            // fchmodat2
    (463, &[at_with_flags(2)]),            // setxattrat
    (464, &[at_with_flags(2)]),            // getxattrat
    (465, &[at_with_flags(2)]),            // listxattrat
    (466, &[at_with_flags(2)]),            // removexattrat
    (467, &[at_with_flags(2)]),            // open_tree_attr
    (468, &[at_with_flags(4)]),            // file_getattr
    (469, &[at_with_flags(4)]),            // file_setattr
];

/// Later architectures have only the forms that take a folder.
#[cfg(target_arch = "x86_64")]
const OLD: Table = &[
    (SYS_open, &[path(0, Opened(1))]),
    (SYS_creat, FOLLOWED),
    (SYS_stat, FOLLOWED),
    (SYS_lstat, KEPT),
    (SYS_access, FOLLOWED),
    (SYS_readlink, KEPT),
    (SYS_mkdir, KEPT),
    (SYS_mknod, KEPT),
    (SYS_rmdir, KEPT),
    (SYS_unlink, KEPT),
    (SYS_rename, &[path(0, Kept), path(1, Kept)]),
    (SYS_link, &[path(0, Kept), path(1, Kept)]),
    (SYS_symlink, &[path(1, Kept)]),
    (SYS_chmod, FOLLOWED),
    (SYS_chown, FOLLOWED),
    (SYS_lchown, KEPT),
    (SYS_utime, FOLLOWED),
    (SYS_utimes, FOLLOWED),
    (SYS_futimesat, FOLLOWED_AT),
    (SYS_uselib, FOLLOWED),
];
#[cfg(not(target_arch = "x86_64"))]
const OLD: Table = &[];

/// Whether a process may see other files under the same names after this call.
pub fn changes_mounts(call: c_long) -> bool {
    [SYS_chroot, SYS_mount, SYS_move_mount, SYS_pivot_root, SYS_setns, SYS_umount2].contains(&call)
}

pub fn numbers() -> impl Iterator<Item = c_long> {
    EVERYWHERE.iter().chain(OLD).map(|(number, _)| *number)
}

pub fn paths_of(call: c_long) -> Option<&'static [PathArgument]> {
    EVERYWHERE.iter().chain(OLD).find(|(number, _)| *number == call).map(|(_, paths)| *paths)
}
