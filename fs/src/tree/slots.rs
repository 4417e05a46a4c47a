use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use narfs_cache::{Shape, Summary};
use narfs_types::{NarHash, StorePath, StorePathHash};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

/// One build of one store path, and its run of inode numbers.
///
/// A newer binary takes the table over on SIGHUP, so it must go on reading this form.
#[derive(Debug, Serialize, Deserialize)]
pub struct Slot {
    pub first_inode: u64,
    pub node_count: u32,
    pub path: StorePath,
    pub nar_hash: NarHash,
    pub root: Shape,
    /// Whether the kernel has used it, and not forgotten it since.
    #[serde(skip)]
    is_held: AtomicBool,
}

impl Slot {
    /// Returns what it was before.
    pub fn set_held(&self, is_held: bool) -> bool {
        self.is_held.swap(is_held, Ordering::Relaxed)
    }
}

/// Slots are only ever added, each to a file that outlives the process, before it is used.
pub struct Slots(RwLock<Table>);

struct Table {
    file: File,
    file_len: u64,
    in_order: Vec<Arc<Slot>>,
    by_hash: HashMap<StorePathHash, Vec<Arc<Slot>>>,
}

impl Slots {
    pub fn load(file: File) -> io::Result<Self> {
        let mut text = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut text, 0)?;
        let mut table = Table { file, file_len: 0, in_order: Vec::new(), by_hash: HashMap::new() };
        // A last line that a crash cut short was never used.
        for line in text.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n"))
        {
            table.add(serde_json::from_slice(line)?, line.len());
        }
        table.file.set_len(table.file_len)?;
        Ok(Self(RwLock::new(table)))
    }

    /// The slot of an inode, and its node's number there.
    pub fn locate(&self, inode: u64) -> Option<(Arc<Slot>, u32)> {
        let slots = &self.0.read().in_order;
        let slot =
            &slots[slots.partition_point(|slot| slot.first_inode <= inode).checked_sub(1)?];
        let number = u32::try_from(inode - slot.first_inode).ok()?;
        (number < slot.node_count).then(|| (slot.clone(), number))
    }

    pub fn held(&self, path: &StorePath) -> Option<Arc<Slot>> {
        self.0.read().find(path, |slot| slot.is_held.load(Ordering::Relaxed))
    }

    pub fn slot_for(&self, summary: &Summary) -> io::Result<Arc<Slot>> {
        let (mut table, info) = (self.0.write(), &summary.info);
        if let Some(slot) = table.find(&info.path, |slot| slot.nar_hash == info.nar_hash) {
            return Ok(slot);
        }
        let slot = Slot {
            first_inode: table.next_inode(),
            node_count: summary.node_count,
            path: info.path.clone(),
            nar_hash: info.nar_hash,
            root: summary.root,
            is_held: AtomicBool::new(false),
        };
        let mut line = serde_json::to_vec(&slot)?;
        line.push(b'\n');
        table.file.write_all_at(&line, table.file_len)?;
        Ok(table.add(slot, line.len()))
    }

    pub fn inode_count(&self) -> u64 {
        self.0.read().next_inode() - 1
    }
}

impl Table {
    fn find(&self, path: &StorePath, fits: impl Fn(&Slot) -> bool) -> Option<Arc<Slot>> {
        self.by_hash
            .get(&path.hash())?
            .iter()
            .find(|slot| slot.path == *path && fits(slot))
            .cloned()
    }

    fn next_inode(&self) -> u64 {
        self.in_order
            .last()
            .map_or(super::ROOT + 1, |slot| slot.first_inode + u64::from(slot.node_count))
    }

    fn add(&mut self, slot: Slot, line_len: usize) -> Arc<Slot> {
        let slot = Arc::new(slot);
        self.file_len += line_len as u64;
        self.in_order.push(slot.clone());
        self.by_hash
            .entry(slot.path.hash())
            .or_insert_with(|| Vec::with_capacity(1))
            .push(slot.clone());
        slot
    }
}
