//! While a program is on its way from far, some of its libraries can be guessed from its references
//! alone: the C library, and those that cost next to nothing.

use lru::LruCache;
use narfs_cache::View;
use narfs_cache::internal::{Evidence, Link, Need, Priority};
use narfs_nar::NodeKind;
use narfs_types::{PathInfo, StorePath, StorePathHash};

use crate::Event;
use crate::predictor::{News, Predictor, Program, Step, guess, may_be_code, memory};

const MAX_REFERENCES: usize = 32;
/// A small library with so few references probably loads them all.
const MAX_FOLLOWED_REFERENCES: usize = 3;
const MAX_SMALL_DOWNLOAD: u64 = 512 << 10;

/// The path of a program or library that has yet to arrive.
fn awaited_program(news: &News, link: Link) -> Option<&PathInfo> {
    let view = match news {
        News::Loading(Program { view, .. }) => view,
        News::Event(Event::Waiting { view, node }) if may_be_code(view, *node) => view,
        _ => return None,
    };
    let is_on_its_way = matches!(view.evidence(), Evidence::Listing | Evidence::SignedIndex);
    let is_package = view.info().references.len() <= MAX_REFERENCES;
    (is_on_its_way && is_package && link.is_known_far()).then(|| view.info())
}

pub fn is_c_library(path: &StorePath) -> bool {
    matches!(path.name_without_version(), ("glibc" | "musl", ""))
}

pub struct CLibrary {
    /// The C libraries that have been asked for, and whether their trees have come.
    asked: LruCache<StorePathHash, bool>,
}

impl Default for CLibrary {
    fn default() -> Self {
        Self { asked: memory() }
    }
}

impl Predictor for CLibrary {
    fn on(&mut self, news: &News, link: Link) -> Vec<Step> {
        if let News::Tree(view) = news
            && let Some(has_come @ false) = self.asked.get_mut(&view.info().path.hash())
        {
            *has_come = true;
            return loader_and_library(view);
        }
        let references =
            awaited_program(news, link).into_iter().flat_map(PathInfo::other_references);
        let Some(library) =
            references.filter(|it| is_c_library(it)).find(|it| !self.asked.contains(&it.hash()))
        else {
            return Vec::new();
        };
        self.asked.put(library.hash(), false);
        vec![guess(library, Need::Tree, Priority::Likely, u64::MAX)]
    }
}

fn loader_and_library(view: &View) -> Vec<Step> {
    let index = view.tree().index();
    let is_loaded = |number: &u32| {
        index.node(*number).is_some_and(|node| {
            let is_named = node.name.starts_with(b"ld-linux") || node.name.starts_with(b"libc.so");
            is_named && matches!(node.kind, NodeKind::File { .. })
        })
    };
    let load = |node| Step::Load(Program { view: view.clone(), node, priority: Priority::Likely });
    (0..index.node_count()).filter(is_loaded).take(4).map(load).collect()
}

pub struct SmallReferences(LruCache<StorePathHash, ()>);

impl Default for SmallReferences {
    fn default() -> Self {
        Self(memory())
    }
}

impl Predictor for SmallReferences {
    fn on(&mut self, news: &News, link: Link) -> Vec<Step> {
        let user = match news {
            News::Download(info) if self.0.contains(&info.path.hash()) => {
                Some(info).filter(|_| info.references.len() <= MAX_FOLLOWED_REFERENCES)
            }
            _ => awaited_program(news, link),
        };
        let references = user.into_iter().flat_map(PathInfo::other_references);
        let new =
            references.filter(|path| !is_c_library(path) && self.0.put(path.hash(), ()).is_none());
        let max_bytes = MAX_SMALL_DOWNLOAD.min(link.round_trip_bytes());
        new.map(|path| guess(path, Need::Whole, Priority::Speculative, max_bytes)).collect()
    }
}
