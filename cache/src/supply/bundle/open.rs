//! A bundle in use.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use narfs_types::{PathInfo, StorePath, StorePathHash};
use parking_lot::Mutex;

use super::BundleError;
use super::arrival::Arrival;
use super::format::{Head, MAX_PREAMBLE_LEN, Preamble, signed_text};
use crate::runs::Runs;
use crate::sized_lru::SizedLru;
use crate::supply::Supply;
use crate::trust::{judge_signature, judge_stored_info};
use crate::view::Outline;
use crate::{BundledPath, Profile, View};

/// How many trees are unpacked before any program has asked for them.
const TREES_AHEAD: usize = 32;
/// narfs writes only smaller parts, and those are unpacked without waiting for a turn.
const MAX_SMALL_PART: u64 = 4 << 20;

pub struct Bundle {
    pub name: String,
    supply: Arc<Supply>,
    arrival: Arc<Arrival>,
    head: Head,
    /// Where each part starts in the file, and then where the last one ends.
    offsets: Vec<u64>,
    numbers: HashMap<StorePathHash, usize>,
    /// For each path, by their start in its NAR.
    extents: Vec<BTreeMap<u64, Extent>>,
    /// Each part's lock is held while it is unpacked, and says whether that has failed.
    turns: Vec<tokio::sync::Mutex<bool>>,
    unpacked: Mutex<SizedLru<usize, Bytes>>,
    memory_limit: u64,
    is_in_use: AtomicBool,
    has_warned: AtomicBool,
}

#[derive(Clone, Copy)]
struct Extent {
    len: u64,
    part: usize,
    offset_in_part: u64,
}

impl Bundle {
    /// Waits for the head, and judges it.
    pub async fn open(
        supply: Arc<Supply>,
        name: String,
        arrival: Arc<Arrival>,
        needs_signature: bool,
        memory_limit: u64,
    ) -> Result<Self, BundleError> {
        let policy = supply.local.policy().clone();
        let start = arrival.wait_for(MAX_PREAMBLE_LEN as u64).await?.min(MAX_PREAMBLE_LEN as u64);
        let Preamble { signature, head_hash, head } =
            arrival.open(0..start, None, Preamble::parse).await?;
        let verdict = signature.ok_or(BundleError::Unsigned).and_then(|signature| {
            Ok(judge_signature(&policy, signed_text(head_hash).as_bytes(), &signature)?)
        });
        let is_signed = if needs_signature { verdict.map(|()| true)? } else { verdict.is_ok() };
        let end_of_head = head.end;
        let head = arrival.open(head, None, move |stored| {
            let head = Head::parse(stored, head_hash)?;
            for path in head.paths.iter().filter(|_| !is_signed) {
                judge_stored_info(&policy, &path.info, path.grounds)?;
            }
            Ok(head)
        });
        let head = head.await?;
        let (mut offsets, mut extents) =
            (vec![end_of_head], vec![BTreeMap::new(); head.paths.len()]);
        for (part, described) in head.parts.iter().enumerate() {
            offsets.push(offsets[part] + described.size);
            let mut offset_in_part = 0;
            for &(path, offset, len) in &described.ranges {
                extents[path].insert(offset, Extent { len, part, offset_in_part });
                offset_in_part += len;
            }
        }
        Ok(Self {
            numbers: head.paths.iter().map(|path| path.info.path.hash()).zip(0..).collect(),
            turns: head.parts.iter().map(|_| Default::default()).collect(),
            unpacked: Mutex::new(SizedLru::new(memory_limit)),
            is_in_use: false.into(),
            has_warned: false.into(),
            name,
            supply,
            arrival,
            head,
            offsets,
            extents,
            memory_limit,
        })
    }

    /// Stops the download, until bytes are wanted of it.
    pub fn pause(&self) {
        self.arrival.want(0);
    }

    pub fn give_up(&self) {
        self.has_warned.store(true, Ordering::Relaxed);
        self.arrival.give_up();
    }

    pub fn resume(&self) {
        self.arrival.want(self.file_len());
    }

    pub fn file_len(&self) -> u64 {
        self.offsets[self.head.parts.len()]
    }

    pub fn info(&self, hash: StorePathHash) -> Option<&PathInfo> {
        self.numbers.get(&hash).map(|&number| &self.head.paths[number].info)
    }

    pub fn has_as_absent(&self, path: &StorePath) -> bool {
        self.head.absent.contains(path)
    }

    /// What the job did, as a hint for the same job after an update.
    pub fn profile(&self) -> Profile {
        let ranges = self.head.parts.iter().flat_map(|part| &part.ranges);
        let reads = ranges
            .map(|&(path, offset, len)| (&self.head.paths[path].info.path, offset..offset + len));
        Profile::of(reads, self.head.paths.iter().map(|path| &path.info.path))
    }

    /// The tree of a path that it has, unless that part has failed.
    pub async fn tree(self: &Arc<Self>, hash: StorePathHash) -> Option<View> {
        let number = *self.numbers.get(&hash)?;
        let mut has_failed = self.turns[number].lock().await;
        let is_ours = |view: &View| view.unverified_tree().is_some_and(|it| it.source == self.name);
        let open = self.supply.local.peek_tree(hash).filter(is_ours);
        if open.is_some() || *has_failed {
            return open;
        }
        let this = self.clone();
        let open = move |stored: &[u8]| {
            let info = this.head.paths[number].info.clone();
            let index = this.head.parts[number].open_tree(stored, info.nar_size)?;
            let (outline, mut covered) =
                (Outline::new(info, index, true, &this.name), Runs::default());
            for (&start, extent) in &this.extents[number] {
                covered.insert(start..start + extent.len);
            }
            if this.supply.sources.is_offline() {
                outline.set_current();
            }
            let view = View::Bundled(BundledPath { outline, covered }.into());
            Ok(this.supply.local.adopt_outline(view))
        };
        let view = self.open_part(number, true, open).await;
        *has_failed = view.is_none();
        view
    }

    async fn open_part<T: Send + 'static>(
        &self,
        number: usize,
        may_be_large: bool,
        open: impl FnOnce(&[u8]) -> Result<T, BundleError> + Send + 'static,
    ) -> Option<T> {
        let turn = may_be_large.then_some(&self.supply.tree_decoders);
        let opened =
            self.arrival.open(self.offsets[number]..self.offsets[number + 1], turn, open).await;
        if let Err(error) = &opened
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            tracing::warn!("going on without the rest of {}: {error}", self.name);
        }
        opened.ok()
    }

    async fn contents(self: &Arc<Self>, part: usize) -> Option<Bytes> {
        let mut has_failed = self.turns[part].lock().await;
        let known = self.unpacked.lock().get(&part).cloned();
        if known.is_some() || *has_failed {
            return known;
        }
        let (this, described) = (self.clone(), &self.head.parts[part]);
        let is_large = described.size.max(described.content_len()) > MAX_SMALL_PART;
        let open = move |stored: &[u8]| this.head.parts[part].open_contents(stored);
        let contents = self.open_part(part, is_large, open).await;
        *has_failed = contents.is_none();
        let contents = Bytes::from(contents?);
        self.unpacked.lock().put(part, contents.clone(), contents.len() as u64);
        Some(contents)
    }

    /// Unpacks the parts in their order of use, ahead of the job, as far as the memory goes.
    pub fn unpack_ahead(self: &Arc<Self>) {
        if self.is_in_use.swap(true, Ordering::Relaxed) {
            return;
        }
        let this = self.clone();
        tokio::spawn(async move {
            for hash in this.head.paths.iter().take(TREES_AHEAD).map(|it| it.info.path.hash()) {
                // An entry outranks the bundle.
                if !this.supply.local.run(move |local| local.contains(hash)).await {
                    this.tree(hash).await;
                }
            }
        });
        let this = self.clone();
        tokio::spawn(async move {
            let mut room = this.memory_limit;
            for part in this.head.paths.len()..this.head.parts.len() {
                let Some(left) = room.checked_sub(this.head.parts[part].content_len()) else {
                    break;
                };
                room = left;
                this.contents(part).await;
            }
        });
    }

    /// The parts that hold a range of a build's NAR, and where in each. `None` if any byte is missing.
    fn locate(&self, info: &PathInfo, range: Range<u64>) -> Option<Vec<(usize, Range<usize>)>> {
        let number = *self.numbers.get(&info.path.hash())?;
        let (mut at, mut pieces) = (range.start, Vec::new());
        (self.head.paths[number].info.nar_hash == info.nar_hash).then_some(())?;
        while at < range.end {
            let (start, extent) = self.extents[number].range(..=at).next_back()?;
            let len = range.end.min(start + extent.len).checked_sub(at).filter(|len| *len > 0)?;
            let offset = (extent.offset_in_part + at - start) as usize;
            pieces.push((extent.part, offset..offset + len as usize));
            at += len;
        }
        Some(pieces)
    }

    /// Bytes of a NAR, if they are unpacked. Never waits.
    pub fn read_now(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        let (pieces, parts) = (self.locate(info, range)?, &mut self.unpacked.lock());
        let pieces = pieces.into_iter().map(|(part, bytes)| Some(parts.get(&part)?.slice(bytes)));
        pieces.collect::<Option<_>>().map(joined)
    }

    /// The same, once they have arrived. `None` if the bundle cannot give them.
    pub async fn read(self: &Arc<Self>, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        let (located, mut pieces) = (self.locate(info, range)?, Vec::new());
        self.resume();
        self.unpack_ahead();
        for (part, bytes) in located {
            pieces.push(self.contents(part).await?.slice(bytes));
        }
        Some(joined(pieces))
    }
}

fn joined(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}
