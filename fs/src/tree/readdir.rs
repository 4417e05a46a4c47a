//! Listing a directory.

use fuser::{Errno, FileAttr};
use narfs_cache::Question;
use narfs_nar::NodeKind;

use super::{InodeTree, OpenNode};

/// The offsets that `.` and `..` take.
const DOTS: u64 = 2;

/// One entry of a directory.
pub struct DirectoryEntry<'a> {
    /// Its name.
    pub name: &'a [u8],
    /// Its attributes.
    pub attributes: FileAttr,
    /// The offset from which the listing goes on after it.
    pub next_offset: u64,
    /// Whether the kernel may keep it. If not, it has to look the name up before any use.
    pub is_lasting: bool,
}

impl InodeTree {
    /// Passes the root's entries from `offset` on to `add`, until that says that it is full. Blocks.
    pub fn list_root(
        &self,
        offset: u64,
        mut add: impl FnMut(DirectoryEntry<'_>) -> bool,
    ) -> Result<(), Errno> {
        let slots = self.root_slots(offset == 0).map_err(|error| {
            tracing::error!("cannot list the cache folder: {error}");
            Errno::EIO
        })?;
        if add_dots(&mut add, offset, [self.root_attributes(); 2]) {
            return Ok(());
        }
        for slot in &slots[slots.partition_point(|slot| slot.first_inode + DOTS <= offset)..] {
            let (name, next_offset) = (slot.build.path.base_name(), slot.first_inode + DOTS);
            let attributes = self.attributes(slot.first_inode, slot.build.root);
            if add(DirectoryEntry {
                name: name.as_bytes(),
                attributes,
                next_offset,
                is_lasting: true,
            }) {
                break;
            }
            self.slots.count_lookup(slot);
        }
        Ok(())
    }

    /// The same for any other directory, which is the answer to [`Question::Entries`].
    pub fn list(
        &self,
        open: &OpenNode,
        offset: u64,
        mut add: impl FnMut(DirectoryEntry<'_>) -> bool,
    ) -> Result<(), Errno> {
        let directory = open.node(open.number)?;
        let NodeKind::Directory { entries, .. } = directory.kind else {
            return Err(Errno::ENOTDIR);
        };
        let parent = match open.number {
            0 => self.root_attributes(),
            _ => self.attributes_at(open, directory.parent)?,
        };
        if add_dots(&mut add, offset, [self.attributes_at(open, open.number)?, parent]) {
            return Ok(());
        }
        let (first, is_bound) = (entries.start, open.slot.binding.is_bound());
        for number in entries.skip(offset.saturating_sub(DOTS) as usize) {
            let entry = DirectoryEntry {
                name: open.node(number)?.name,
                attributes: self.attributes_at(open, number)?,
                next_offset: u64::from(number - first) + DOTS + 1,
                is_lasting: is_bound || !open.view.is_in_doubt(number, &Question::Attributes),
            };
            if add(entry) {
                break;
            }
        }
        Ok(())
    }
}

/// Says whether the listing is full.
fn add_dots(
    add: &mut impl FnMut(DirectoryEntry<'_>) -> bool,
    offset: u64,
    [own, parent]: [FileAttr; 2],
) -> bool {
    let mut dot = |name, attributes, next_offset| {
        offset < next_offset
            && add(DirectoryEntry { name, attributes, next_offset, is_lasting: true })
    };
    dot(b".", own, 1) || dot(b"..", parent, DOTS)
}
