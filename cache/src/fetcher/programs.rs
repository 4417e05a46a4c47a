//! Fetching what a program is about to need: its interpreter and libraries, and theirs in turn.
//!
//! Each step goes only to a reference of the path that it starts from, and so stays in the closure.

use std::num::NonZeroUsize;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use lru::LruCache;
use narfs_nar::{Index, NodeKind};
use narfs_store_client::NarFile;
use narfs_types::{PathInfo, StorePath, StorePathHash};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::Fetcher;
use super::frames::Demand;
use crate::policy::link::Link;
use crate::policy::prediction::{is_c_library, is_cheap_guess, is_early_in_a_nar};
use crate::resolver::Candidate;
use crate::{Entry, Needs, View, Wanted};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const MAX_READERS: usize = 16;
const MAX_LINKS: usize = 8;
const MAX_SEARCHED_FOLDERS: usize = 64;
const MAX_GUESSED_REFERENCES: usize = 32;

pub struct Programs {
    /// The paths from which a program or a library is about to be loaded, and whether from `bin`.
    paths: Mutex<LruCache<StorePathHash, bool>>,
    /// The files whose needs have been followed.
    files: Mutex<LruCache<(StorePathHash, u32), ()>>,
    /// Each holds a blocking thread while it waits for frames, which need such threads too.
    readers: Semaphore,
}

impl Default for Programs {
    fn default() -> Self {
        Self {
            paths: Mutex::new(LruCache::sparse(REMEMBERED)),
            files: Mutex::new(LruCache::sparse(REMEMBERED)),
            readers: Semaphore::new(MAX_READERS),
        }
    }
}

/// Where a name in a tree leads.
enum Step {
    File(u32),
    /// Through a link, to this absolute name.
    Link(String),
}

fn guessed(path: &StorePath) -> Wanted {
    Wanted { in_background: true, in_part: true, ..path.clone().into() }
}

/// The path that an absolute name lies in, if `from` refers to it, and the names below it.
fn locate(from: &PathInfo, name: &str) -> Option<(StorePath, Vec<String>)> {
    let mut names = Vec::new();
    for name in name.split('/').filter(|name| !matches!(*name, "" | ".")) {
        if name == ".." { drop(names.pop()) } else { names.push(name.to_owned()) }
    }
    let path = StorePath::holding(&format!("/{}", names.get(..3)?.join("/")))?;
    (name.starts_with('/') && (path == from.path || from.references.contains(&path)))
        .then(|| (path, names.split_off(3)))
}

fn folder_of(path: &StorePath, index: &Index, node: u32) -> Option<String> {
    let parent = index.node(node)?.parent;
    Some(format!("{path}{}", String::from_utf8(index.path_of(parent)).ok()?))
}

fn walk(path: &StorePath, index: &Index, names: &[String]) -> Option<Step> {
    let mut node = 0;
    for (depth, name) in names.iter().enumerate() {
        node = index.find(node, name.as_bytes())?;
        if let NodeKind::Symlink(target) = index.node(node)?.kind {
            let (target, rest) = (str::from_utf8(target).ok()?, names[depth + 1..].join("/"));
            let base =
                if target.starts_with('/') { String::new() } else { folder_of(path, index, node)? };
            return Some(Step::Link(format!("{base}/{target}/{rest}")));
        }
    }
    matches!(index.node(node)?.kind, NodeKind::File { .. }).then_some(Step::File(node))
}

impl Fetcher {
    /// Notes that the file at `inside`, a place in the path, is about to be loaded.
    pub fn expect_program_at(&self, hash: StorePathHash, inside: &str) {
        *self.programs.paths.lock().get_or_insert_mut(hash, || false) |= is_early_in_a_nar(inside);
    }

    fn expect_program(&self, hash: StorePathHash) {
        self.programs.paths.lock().get_or_insert(hash, || false);
    }

    pub(super) fn starts_with_program(&self, hash: StorePathHash) -> bool {
        self.programs.paths.lock().peek(&hash) == Some(&true)
    }

    pub(super) fn holds_program(&self, hash: StorePathHash) -> bool {
        self.programs.paths.lock().contains(&hash)
    }

    /// Starts on what a file needs, unless that has been done. Never waits.
    pub fn follow_needs(self: &Arc<Self>, entry: &Arc<Entry>, node: u32) {
        let hash = entry.info().path.hash();
        // A copy or a search reads programs, and runs none.
        if self.resolver.is_offline()
            || self.pattern.is_for_whole_paths()
            || self.programs.files.lock().put((hash, node), ()).is_some()
        {
            return;
        }
        self.expect_program(hash);
        let (fetcher, entry) = (self.clone(), entry.clone());
        tokio::spawn(async move {
            let _turn = fetcher.programs.readers.acquire().await;
            fetcher.run(move |fetcher| fetcher.start_on_needs(&entry, node)).await
        });
    }

    /// Blocks.
    fn start_on_needs(self: &Arc<Self>, entry: &Arc<Entry>, node: u32) -> Option<()> {
        let (info, index) = (entry.info(), entry.index());
        let NodeKind::File { offset: start, size, .. } = index.node(node)?.kind else {
            return None;
        };
        let needs = Needs::of(|offset, len| {
            let range = start + offset.min(size)..start + offset.saturating_add(len).min(size);
            let demand = Demand::Predicted(start..start + size);
            Handle::current()
                .block_on(self.ensure_frames(entry, vec![range.clone()], demand))
                .ok()?;
            Some(entry.read_at(range.start, (range.end - range.start) as usize).ok()?.into())
        })?;
        if let Some(interpreter) = needs.interpreter.and_then(|name| locate(info, &name)) {
            tokio::spawn(self.clone().follow_name(interpreter));
        }
        let (origin, libraries) = (folder_of(&info.path, index, node)?, Arc::new(needs.libraries));
        for folder in needs.search_path.iter().take(MAX_SEARCHED_FOLDERS) {
            let folder = folder.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin);
            if let Some(folder) = locate(info, &folder) {
                tokio::spawn(self.clone().follow_libraries(folder, libraries.clone()));
            }
        }
        Some(())
    }

    /// A listing only picks what to fetch here, so it may say more than a program is told.
    async fn follow_libraries(
        self: Arc<Self>,
        (path, folder): (StorePath, Vec<String>),
        libraries: Arc<Vec<String>>,
    ) {
        let Ok(view) = self.look_up_guessed(&path).await else { return };
        for library in libraries.iter() {
            let names = [&folder[..], std::slice::from_ref(library)].concat();
            if walk(&path, view.tree().index(), &names).is_some() {
                tokio::spawn(self.clone().follow_name((path.clone(), names)));
            }
        }
    }

    async fn follow_name(
        self: Arc<Self>,
        (mut path, mut names): (StorePath, Vec<String>),
    ) -> Option<()> {
        for _ in 0..MAX_LINKS {
            self.expect_program_at(path.hash(), &names.join("/"));
            let entry = self.fetch_guessed(&path).await?;
            match walk(&path, entry.index(), &names)? {
                Step::File(node) => {
                    self.follow_needs(&entry, node);
                    break;
                }
                Step::Link(target) => (path, names) = locate(entry.info(), &target)?,
            }
        }
        Some(())
    }

    async fn look_up_guessed(
        self: &Arc<Self>,
        path: &StorePath,
    ) -> Result<View, crate::FetchError> {
        self.stats.note_guess(path);
        self.look_up(guessed(path)).await
    }

    async fn fetch_guessed(self: &Arc<Self>, path: &StorePath) -> Option<Arc<Entry>> {
        self.stats.note_guess(path);
        self.fetch(guessed(path)).await.ok()
    }

    /// While a program is on its way from far, starts on those of its references that it is nearly
    /// sure to need or that cost next to nothing.
    pub(super) fn guess_references(self: &Arc<Self>, candidate: &Candidate) {
        let (info, link) = (candidate.info(), candidate.from.link());
        if !self.holds_program(info.path.hash())
            || !link.is_known_far()
            || info.references.len() > MAX_GUESSED_REFERENCES
        {
            return;
        }
        for path in info.other_references().filter(|it| !self.holds_program(it.hash())).cloned() {
            tokio::spawn(self.clone().guess_reference(path, candidate.download_size(), link));
        }
    }

    fn guess_reference(
        self: Arc<Self>,
        path: StorePath,
        program_size: u64,
        link: Link,
    ) -> BoxFuture<'static, Option<()>> {
        Box::pin(async move {
            let hash = path.hash();
            self.local.run(move |local| (!local.contains(hash)).then_some(())).await?;
            self.resolver.give_head_start().await;
            let offer = self.resolver.search(hash).for_a_guess().next().await?;
            let is_cheap = |unread| {
                is_cheap_guess(
                    link,
                    [program_size, offer.download_size()],
                    unread,
                    offer.from.meter.get(),
                )
            };
            if is_c_library(&path)
                || self.stats.reserve_for_guess(&path, offer.download_size(), is_cheap)
            {
                self.expect_program(hash);
                self.fetch_guessed(&path).await?;
            }
            Some(())
        })
    }
}
