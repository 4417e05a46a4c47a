//! Filling one reply with a directory's entries.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{Errno, FileAttr, Generation, ReplyDirectoryPlus};
use narfs_nar::NodeKind;

use super::attributes::FOR_EVER;
use super::{InodeTree, OpenNode};

/// The offsets that `.` and `..` take.
const DOTS: u64 = 2;

/// Blocks.
pub fn list_root(tree: &InodeTree, offset: u64, mut reply: ReplyDirectoryPlus) {
    let slots = match tree.root_slots(offset == 0) {
        Ok(slots) => slots,
        Err(error) => {
            tracing::error!("cannot list the cache folder: {error}");
            return reply.error(Errno::EIO);
        }
    };
    let root = tree.root_attributes();
    let rest = &slots[slots.partition_point(|slot| slot.first_inode + DOTS <= offset)..];
    let _is_full = add_dots(&mut reply, offset, [root, root])
        || rest.iter().any(|slot| {
            let (name, next_offset) = (slot.build.path.base_name(), slot.first_inode + DOTS);
            let attributes = tree.attributes(slot.first_inode, slot.build.root);
            let is_full = add_entry(&mut reply, next_offset, name.as_bytes(), &attributes);
            if !is_full {
                tree.slots.count_lookup(slot);
            }
            is_full
        });
    reply.ok();
    tree.root.recheck();
}

pub(super) fn list_directory(
    tree: &InodeTree,
    open: &OpenNode,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<(), Errno> {
    let directory = open.node(open.number)?;
    let NodeKind::Directory { entries, .. } = directory.kind else { return Err(Errno::ENOTDIR) };
    let parent = match open.number {
        0 => tree.root_attributes(),
        _ => tree.attributes_at(open, directory.parent)?,
    };
    if add_dots(reply, offset, [tree.attributes_at(open, open.number)?, parent]) {
        return Ok(());
    }
    let first = entries.start;
    for number in entries.skip(offset.saturating_sub(DOTS) as usize) {
        let next_offset = u64::from(number - first) + DOTS + 1;
        if add_entry(
            reply,
            next_offset,
            open.node(number)?.name,
            &tree.attributes_at(open, number)?,
        ) {
            break;
        }
    }
    Ok(())
}

/// Says whether the reply is full.
fn add_dots(reply: &mut ReplyDirectoryPlus, offset: u64, [own, parent]: [FileAttr; 2]) -> bool {
    (offset < 1 && add_entry(reply, 1, b".", &own))
        || (offset < DOTS && add_entry(reply, DOTS, b"..", &parent))
}

/// Says whether the reply is full.
fn add_entry(
    reply: &mut ReplyDirectoryPlus,
    next_offset: u64,
    name: &[u8],
    attributes: &FileAttr,
) -> bool {
    reply.add(
        attributes.ino,
        next_offset,
        OsStr::from_bytes(name),
        &FOR_EVER,
        attributes,
        Generation(0),
    )
}
