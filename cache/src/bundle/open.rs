//! A bundle in use.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use lru::LruCache;
use narfs_types::{PathInfo, StorePath, StorePathHash, TrustPolicy};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::BundleError;
use super::arrival::Arrival;
use super::format::{Head, MAX_HEAD_LEN, MAX_PREAMBLE_LEN, Preamble, signed_text};
use crate::trust::{judge_signature, judge_stored_info};
use crate::{Profile, Tree, TreeDigest};

/// How many trees are unpacked before any program has asked for them.
const TREES_AHEAD: usize = 32;

pub struct Bundle {
    name: String,
    arrival: Arc<Arrival>,
    head: Head,
    /// Where each part starts in the file, and then where the last one ends.
    offsets: Vec<u64>,
    numbers: HashMap<StorePathHash, usize>,
    /// For each path, by their start in its NAR.
    extents: Vec<BTreeMap<u64, Extent>>,
    paths: Vec<OnceCell<Option<Arc<BundledPath>>>>,
    /// Each part's lock is held while it is unpacked, and says whether that has failed.
    turns: Vec<tokio::sync::Mutex<bool>>,
    /// The unpacked parts, and the bytes that they take.
    unpacked: Mutex<(LruCache<usize, Bytes>, u64)>,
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

/// The tree of a path in a bundle, which also has those of its bytes that the job read.
#[derive(Debug)]
pub struct BundledPath {
    pub(crate) info: PathInfo,
    pub(crate) tree: Tree,
    pub(crate) digest: TreeDigest,
}

impl Bundle {
    /// Waits for the head, and judges it.
    pub async fn open(
        name: String,
        arrival: Arc<Arrival>,
        (policy, needs_signature): (TrustPolicy, bool),
        memory_limit: u64,
    ) -> Result<Arc<Self>, BundleError> {
        arrival.want((MAX_PREAMBLE_LEN + MAX_HEAD_LEN) as u64);
        let start = arrival.wait_for(MAX_PREAMBLE_LEN as u64).await?.min(MAX_PREAMBLE_LEN as u64);
        let Preamble { signature, head_hash, head } =
            arrival.open(0..start, Preamble::parse).await?;
        let verdict = signature.ok_or(BundleError::Unsigned).and_then(|signature| {
            Ok(judge_signature(&policy, signed_text(head_hash).as_bytes(), &signature)?)
        });
        let is_signed = if needs_signature { verdict.map(|()| true)? } else { verdict.is_ok() };
        let end_of_head = head.end;
        let head = arrival.open(head, move |stored| {
            let head = Head::parse(stored, head_hash)?;
            for path in head.paths.iter().filter(|_| !is_signed) {
                judge_stored_info(&policy, &path.info, path.grounds)?;
            }
            Ok(head)
        });
        let bundle = Self::new(name, head.await?, end_of_head, arrival, memory_limit);
        bundle.resume();
        Ok(Arc::new(bundle))
    }

    fn new(name: String, head: Head, start: u64, arrival: Arc<Arrival>, memory_limit: u64) -> Self {
        let (mut offsets, mut extents) = (vec![start], vec![BTreeMap::new(); head.paths.len()]);
        for (part, described) in head.parts.iter().enumerate() {
            offsets.push(offsets[part] + described.size);
            let mut offset_in_part = 0;
            for &(path, offset, len) in &described.ranges {
                extents[path].insert(offset, Extent { len, part, offset_in_part });
                offset_in_part += len;
            }
        }
        Self {
            numbers: head.paths.iter().map(|path| path.info.path.hash()).zip(0..).collect(),
            paths: head.paths.iter().map(|_| OnceCell::new()).collect(),
            turns: head.parts.iter().map(|_| Default::default()).collect(),
            unpacked: Mutex::new((LruCache::unbounded(), 0)),
            is_in_use: false.into(),
            has_warned: false.into(),
            name,
            arrival,
            head,
            offsets,
            extents,
            memory_limit,
        }
    }

    /// Stops the download, until bytes are wanted of it.
    pub fn pause(&self) {
        self.arrival.want(0);
    }

    fn resume(&self) {
        self.arrival.want(self.offsets[self.head.parts.len()]);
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

    /// The path, if its tree is unpacked. Never waits.
    pub fn peek(&self, hash: StorePathHash) -> Option<Arc<BundledPath>> {
        self.paths[*self.numbers.get(&hash)?].get()?.clone()
    }

    pub async fn path(self: &Arc<Self>, hash: StorePathHash) -> Option<Arc<BundledPath>> {
        self.path_numbered(*self.numbers.get(&hash)?).await
    }

    async fn path_numbered(self: &Arc<Self>, number: usize) -> Option<Arc<BundledPath>> {
        let this = self.clone();
        let open = move |stored: &[u8]| {
            let info = this.head.paths[number].info.clone();
            let index = this.head.parts[number].open_tree(stored, info.nar_size)?;
            let digest = TreeDigest::of(&index, true, &this.name);
            Ok(Arc::new(BundledPath { info, tree: Tree::new(index), digest }))
        };
        self.paths[number].get_or_init(|| self.open_part(number, open)).await.clone()
    }

    async fn open_part<T: Send + 'static>(
        &self,
        number: usize,
        open: impl FnOnce(&[u8]) -> Result<T, BundleError> + Send + 'static,
    ) -> Option<T> {
        let opened = self.arrival.open(self.offsets[number]..self.offsets[number + 1], open).await;
        if let Err(error) = &opened
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            tracing::warn!("going on without the rest of {}: {error}", self.name);
        }
        opened.ok()
    }

    async fn contents(self: &Arc<Self>, part: usize) -> Option<Bytes> {
        let mut has_failed = self.turns[part].lock().await;
        let known = self.unpacked.lock().0.get(&part).cloned();
        if known.is_some() || *has_failed {
            return known;
        }
        let this = self.clone();
        let contents =
            self.open_part(part, move |stored| this.head.parts[part].open_contents(stored)).await;
        *has_failed = contents.is_none();
        let (contents, (parts, bytes)) = (Bytes::from(contents?), &mut *self.unpacked.lock());
        *bytes += contents.len() as u64;
        while *bytes > self.memory_limit
            && let Some((_, oldest)) = parts.pop_lru()
        {
            *bytes -= oldest.len() as u64;
        }
        parts.put(part, contents.clone());
        Some(contents)
    }

    /// Unpacks the parts in their order of use, ahead of the job, as far as the memory goes.
    pub fn unpack_ahead(self: &Arc<Self>) {
        if self.is_in_use.swap(true, Ordering::Relaxed) {
            return;
        }
        let this = self.clone();
        tokio::spawn(async move {
            for number in 0..this.head.paths.len().min(TREES_AHEAD) {
                this.path_numbered(number).await;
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
        let (pieces, parts) = (self.locate(info, range)?, &mut self.unpacked.lock().0);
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
