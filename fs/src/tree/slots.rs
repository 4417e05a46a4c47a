//! The slot table, which gives each build of a path its run of inode numbers.
//!
//! It lives in a file that outlasts the process, one line of JSON for each slot. A newer binary
//! takes the file over on SIGHUP, so it must go on reading every earlier form.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};

use narfs_cache::internal::Runs;
use narfs_cache::{Shape, TreeDigest};
use narfs_types::{NarHash, StorePath, StorePathHash};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::binding::Binding;

/// The table keeps at most this many slots that the kernel has forgotten. Their numbers are never
/// used again.
const MAX_FORGOTTEN: usize = 1 << 16;
/// Lines are padded to a multiple of this, so that a new slot can take the line of an old one.
const LINE_UNIT: usize = 64;

/// The kernel has an inode for the slot's root.
const KNOWN: u8 = 1;
/// A program has used the path since the kernel learnt of it.
const HELD: u8 = 2;
/// The NAR did not have the tree that was shown, so the path fails from now on.
const REFUTED: u8 = 4;
/// A program has got bytes of this build since the kernel learnt of it, and so may get none of another.
const READ: u8 = 8;
/// Every slot has this flag, which makes its flags two digits long. Earlier versions wrote one.
const PADDING: u8 = 16;

/// What a slot stands for.
#[derive(Debug, Serialize, Deserialize)]
pub struct Build {
    pub path: StorePath,
    pub nar_hash: NarHash,
    pub node_count: u32,
    pub root: Shape,
    /// The tree that gave the numbers, if that was not the NAR's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unverified: Option<Box<TreeDigest>>,
}

/// One build of one store path, and its run of inode numbers.
#[derive(Debug, Serialize, Deserialize)]
pub struct Slot {
    /// Two digits at a fixed place in the line, where they are changed in place.
    #[serde(default = "flags_of_an_old_line")]
    flags: AtomicU8,
    pub first_inode: u64,
    #[serde(flatten)]
    pub build: Build,
    /// How often the kernel has been told of the root, less what it has forgotten.
    #[serde(skip)]
    lookups: AtomicU64,
    /// Whether this process has found that the NAR has the unverified tree.
    #[serde(skip)]
    is_confirmed: AtomicBool,
    /// A slot of an earlier process counts as bound.
    #[serde(skip)]
    pub binding: Binding,
    /// The bytes of the NAR that were refused to the kernel's read-ahead.
    #[serde(skip)]
    pub declined: Mutex<Runs>,
    /// The offset and the length of its line.
    #[serde(skip)]
    line: (u64, usize),
}

const BEFORE_FLAGS: &[u8] = br#"{"flags":"#;

fn flags_of_an_old_line() -> AtomicU8 {
    AtomicU8::new(KNOWN)
}

impl Slot {
    pub fn is_held(&self) -> bool {
        self.has(HELD)
    }

    pub fn is_refuted(&self) -> bool {
        self.has(REFUTED)
    }

    /// What the path's entry has yet to be checked against.
    pub fn unconfirmed_tree(&self) -> Option<&TreeDigest> {
        self.build.unverified.as_deref().filter(|_| !self.is_confirmed.load(Ordering::Relaxed))
    }

    pub fn confirm(&self) {
        self.is_confirmed.store(true, Ordering::Relaxed);
        self.binding.bind();
    }

    fn has(&self, flags: u8) -> bool {
        self.flags.load(Ordering::Relaxed) & flags != 0
    }
}

/// A slot is written to the file before it is used.
pub struct Slots(RwLock<Table>);

struct Table {
    file: File,
    file_len: u64,
    by_inode: BTreeMap<u64, Arc<Slot>>,
    /// The first inodes of the builds of each path.
    by_hash: HashMap<StorePathHash, Vec<u64>>,
    /// The offsets of blank lines, by their length.
    blank_lines: HashMap<usize, Vec<u64>>,
    max_forgotten: usize,
    /// The number of slots at which forgotten ones are next dropped.
    sweep_at: usize,
}

impl Slots {
    pub fn load(file: File) -> io::Result<Self> {
        Self::with_limit(file, MAX_FORGOTTEN)
    }

    fn with_limit(file: File, max_forgotten: usize) -> io::Result<Self> {
        let mut text = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut text, 0)?;
        let (by_inode, by_hash, blank_lines) = Default::default();
        let sweep_at = max_forgotten;
        let mut table =
            Table { file, file_len: 0, by_inode, by_hash, blank_lines, max_forgotten, sweep_at };
        let mut old_lines = Vec::new();
        // A line that a crash cut short was never used.
        for text in text.split_inclusive(|&byte| byte == b'\n').filter(|it| it.ends_with(b"\n")) {
            let line = (table.file_len, text.len());
            table.file_len += text.len() as u64;
            match serde_json::from_slice::<Slot>(text) {
                Ok(slot) if text.starts_with(BEFORE_FLAGS) && slot.has(PADDING) => {
                    drop(table.index(Slot { line, ..slot }))
                }
                Ok(slot) => old_lines.push((slot, line)),
                Err(_) => table.blank_lines.entry(line.1).or_default().push(line.0),
            }
        }
        table.file.set_len(table.file_len)?;
        for (slot, line) in old_lines {
            if !table.by_inode.contains_key(&slot.first_inode) {
                let added = if slot.is_held() { PADDING | READ } else { PADDING };
                slot.flags.fetch_or(added, Ordering::Relaxed);
                table.add(slot)?;
            }
            table.blank(line)?;
        }
        for slot in table.by_inode.values().filter(|slot| slot.has(KNOWN)) {
            // The true count died with the last process, and the kernel forgets all of it at once.
            slot.lookups.store(1, Ordering::Relaxed);
        }
        Ok(Self(RwLock::new(table)))
    }

    /// The slot of an inode, and its node's number there.
    pub fn locate(&self, inode: u64) -> Option<(Arc<Slot>, u32)> {
        let table = self.0.read();
        let (_, slot) = table.by_inode.range(..=inode).next_back()?;
        let number = u32::try_from(inode - slot.first_inode).ok()?;
        (number < slot.build.node_count).then(|| (slot.clone(), number))
    }

    pub fn held(&self, path: &StorePath) -> Option<Arc<Slot>> {
        self.0.read().find(path, Slot::is_held)
    }

    /// The slot of a path that has been read, or else the newest held one that keeps its build.
    pub fn bound(&self, path: &StorePath) -> Option<Arc<Slot>> {
        let table = self.0.read();
        let keeps_its_build = |slot: &Slot| slot.is_held() && slot.binding.is_bound();
        table.find(path, |slot| slot.has(READ)).or_else(|| table.find(path, keeps_its_build))
    }

    /// Whether programs have read another build of the slot's path.
    pub fn is_displaced(&self, slot: &Slot) -> bool {
        !slot.has(READ) && self.0.read().has_read_other_build(slot)
    }

    /// Says whether a program may get bytes of the slot, and if so rules out all other builds.
    pub fn begin_reading(&self, slot: &Slot) -> bool {
        if slot.has(READ) {
            return true;
        }
        let table = self.0.write();
        let may_be_read = !table.has_read_other_build(slot) && slot.binding.bind();
        may_be_read.then(|| table.set_flags(slot, |flags| flags | READ)).is_some()
    }

    pub fn all(&self) -> Vec<Arc<Slot>> {
        self.0.read().by_inode.values().cloned().collect()
    }

    pub fn slot_for(&self, build: Build) -> io::Result<Arc<Slot>> {
        let mut table = self.0.write();
        let fits = |slot: &Slot| {
            slot.build.nar_hash == build.nar_hash && slot.binding.forward(0).is_none()
        };
        if let Some(slot) = table.find(&build.path, fits) {
            return Ok(slot);
        }
        let (lookups, is_confirmed, declined, line) = Default::default();
        let binding = build.unverified.as_ref().map(|_| Binding::provisional()).unwrap_or_default();
        let first_inode = table.next_inode();
        let slot = table.add(Slot {
            flags: PADDING.into(),
            first_inode,
            build,
            lookups,
            is_confirmed,
            binding,
            declined,
            line,
        })?;
        if table.by_inode.len() >= table.sweep_at {
            table.drop_forgotten()?;
        }
        Ok(slot)
    }

    /// Notes that the kernel is being told of a slot's root.
    pub fn count_lookup(&self, slot: &Slot) {
        let table = self.0.write();
        slot.lookups.fetch_add(1, Ordering::Relaxed);
        table.set_flags(slot, |flags| flags | KNOWN);
    }

    pub fn refute(&self, slot: &Slot) {
        self.0.write().set_flags(slot, |flags| flags | REFUTED);
    }

    /// Says whether the slot was not held before.
    pub fn hold(&self, slot: &Slot) -> bool {
        !slot.is_held() && self.0.write().set_flags(slot, |flags| flags | KNOWN | HELD)
    }

    /// Says whether the kernel has now forgotten the slot altogether.
    pub fn forget(&self, slot: &Slot, lookups: u64) -> bool {
        let table = self.0.write();
        let left = slot.lookups.load(Ordering::Relaxed).saturating_sub(lookups);
        slot.lookups.store(left, Ordering::Relaxed);
        left == 0 && table.set_flags(slot, |flags| flags & !(KNOWN | HELD | READ))
    }

    pub fn inode_count(&self) -> u64 {
        self.0.read().next_inode() - 1
    }
}

impl Table {
    fn find(&self, path: &StorePath, fits: impl Fn(&Slot) -> bool) -> Option<Arc<Slot>> {
        let mut slots = self.by_hash.get(&path.hash())?.iter().map(|inode| &self.by_inode[inode]);
        slots.rfind(|slot| slot.build.path == *path && fits(slot)).cloned()
    }

    fn has_read_other_build(&self, slot: &Slot) -> bool {
        let is_other =
            |other: &Slot| other.has(READ) && other.build.nar_hash != slot.build.nar_hash;
        self.find(&slot.build.path, is_other).is_some()
    }

    fn next_inode(&self) -> u64 {
        let end = |slot: &Arc<Slot>| slot.first_inode + u64::from(slot.build.node_count);
        self.by_inode.values().next_back().map_or(super::ROOT + 1, end)
    }

    /// Says whether they changed.
    fn set_flags(&self, slot: &Slot, change: impl FnOnce(u8) -> u8) -> bool {
        let old = slot.flags.load(Ordering::Relaxed);
        let new = change(old);
        if new != old {
            slot.flags.store(new, Ordering::Relaxed);
            // The file is in memory, and these bytes of it exist, so the write cannot fail.
            let digits = [b'0' + new / 10, b'0' + new % 10];
            let _ = self.file.write_all_at(&digits, slot.line.0 + BEFORE_FLAGS.len() as u64);
        }
        new != old
    }

    fn add(&mut self, slot: Slot) -> io::Result<Arc<Slot>> {
        let mut text = serde_json::to_vec(&slot)?;
        text.resize((text.len() + 1).next_multiple_of(LINE_UNIT) - 1, b' ');
        text.push(b'\n');
        let blank = self.blank_lines.get_mut(&text.len()).and_then(Vec::pop);
        let offset = blank.unwrap_or(self.file_len);
        self.file.write_all_at(&text, offset)?;
        self.file_len = self.file_len.max(offset + text.len() as u64);
        Ok(self.index(Slot { line: (offset, text.len()), ..slot }))
    }

    fn index(&mut self, slot: Slot) -> Arc<Slot> {
        let slot = Arc::new(slot);
        self.by_inode.insert(slot.first_inode, slot.clone());
        let builds = self.by_hash.entry(slot.build.path.hash());
        builds.or_insert_with(|| Vec::with_capacity(1)).push(slot.first_inode);
        slot
    }

    fn blank(&mut self, (offset, len): (u64, usize)) -> io::Result<()> {
        self.file.write_all_at(&vec![b' '; len - 1], offset)?;
        self.blank_lines.entry(len).or_default().push(offset);
        Ok(())
    }

    /// The newest half stay. So does the newest of all, from which the next number follows.
    fn drop_forgotten(&mut self) -> io::Result<()> {
        let is_idle = |slot: &&Arc<Slot>| Arc::strong_count(slot) == 1 && !slot.has(!PADDING);
        let idle = self.by_inode.values().rev().filter(is_idle);
        for slot in Vec::from_iter(idle.skip(self.max_forgotten / 2).cloned()) {
            self.blank(slot.line)?;
            self.by_inode.remove(&slot.first_inode);
            let hash = slot.build.path.hash();
            let builds = self.by_hash.entry(hash).or_default();
            builds.retain(|&inode| inode != slot.first_inode);
            if builds.is_empty() {
                self.by_hash.remove(&hash);
            }
        }
        self.sweep_at = self.by_inode.len() + self.max_forgotten / 2;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(number: u32) -> Build {
        let digits = format!("{number:032}");
        Build {
            path: format!("/nix/store/{digits}-path").parse().unwrap(),
            nar_hash: NarHash([0; 32]),
            node_count: 3,
            root: Shape::Directory(0),
            unverified: None,
        }
    }

    #[test]
    fn forgotten_slots_are_bounded_and_no_number_is_used_twice_across_a_restart() {
        let file = tempfile::tempfile().unwrap();
        let load = || Slots::with_limit(file.try_clone().unwrap(), 16).unwrap();
        let (mut slots, mut last_inode) = (load(), 0);
        let held = slots.slot_for(build(0)).unwrap().first_inode;
        slots.hold(&slots.locate(held).unwrap().0);
        for number in 1..1000 {
            let slot = slots.slot_for(build(number)).unwrap();
            assert!(slot.first_inode > last_inode);
            last_inode = slot.first_inode;
            (0..2).for_each(|_| slots.count_lookup(&slot));
            assert!(!slots.forget(&slot, 1) && slots.forget(&slot, 1));
            if number % 100 == 0 {
                slots = load();
            }
        }
        assert!(slots.all().len() <= 20 && file.metadata().unwrap().len() <= 24 * 256);
        assert_eq!(load().held(&build(0).path).unwrap().first_inode, held);
        assert!(slots.locate(held + 3).is_none());
    }

    #[test]
    fn only_one_build_of_a_path_is_read_until_the_kernel_forgets_it() {
        let file = tempfile::tempfile().unwrap();
        let load = || Slots::load(file.try_clone().unwrap()).unwrap();
        let slots = load();
        for nar_hash in [NarHash([0; 32]), NarHash([1; 32])] {
            slots.hold(&slots.slot_for(Build { nar_hash, ..build(1) }).unwrap());
        }
        assert!(slots.begin_reading(&slots.all()[0]));
        let slots = load();
        let [older, newer] = &slots.all()[..] else { panic!("there are not two slots") };
        assert_eq!(slots.bound(&older.build.path).unwrap().first_inode, older.first_inode);
        assert!(slots.is_displaced(newer) && !slots.begin_reading(newer));
        assert!(slots.forget(older, 1) && slots.begin_reading(newer));
    }

    #[test]
    fn a_table_in_the_released_form_is_taken_over() {
        let file = tempfile::tempfile().unwrap();
        let Build { path, nar_hash, .. } = build(7);
        let line = serde_json::json!({"first_inode": 2, "node_count": 5, "path": path,
            "nar_hash": nar_hash, "root": {"directory": 1}});
        file.write_all_at(format!("{line}\n{{\"first_in").as_bytes(), 0).unwrap();
        let load = || Slots::load(file.try_clone().unwrap()).unwrap();
        let slots = load();
        assert!(slots.hold(&slots.locate(6).unwrap().0));
        assert_eq!(load().held(&path).unwrap().build.root, Shape::Directory(1));
        assert_eq!((load().all().len(), load().inode_count()), (1, 6));
    }
}
