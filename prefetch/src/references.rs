//! A path's references tend to be looked into next.

use lru::LruCache;
use narfs_cache::internal::{Evidence, Link, Need, Priority};
use narfs_types::{PathInfo, StorePath, StorePathHash};

use crate::Event;
use crate::predictor::{News, Predictor, Program, Step, guess, memory, references_of_a_package};

/// Nix asks about a whole closure, one path after another.
const MAX_FOR_NIX: usize = 1024;

pub struct References {
    /// Whether those who ask for infos go on to look into the paths.
    has_mount: bool,
    followed: LruCache<StorePathHash, ()>,
}

impl References {
    pub fn new(has_mount: bool) -> Self {
        Self { has_mount, followed: memory() }
    }
}

impl Predictor for References {
    fn on(&mut self, news: &News, _: Link) -> Vec<Step> {
        match news {
            News::Queried(info) => {
                let needs = [Need::Info].into_iter().chain(self.has_mount.then_some(Need::Tree));
                needs
                    .flat_map(|need| ask_about(info.other_references().take(MAX_FOR_NIX), need))
                    .collect()
            }
            News::Download(info) if self.has_mount => trees_of_a_package(info),
            News::Loading(Program { view, .. }) | News::Event(Event::Miss { view, .. })
                if view.evidence() == Evidence::SignedIndex
                    && self.followed.put(view.info().path.hash(), ()).is_none() =>
            {
                trees_of_a_package(view.info())
            }
            _ => Vec::new(),
        }
    }
}

fn trees_of_a_package(info: &PathInfo) -> Vec<Step> {
    ask_about(references_of_a_package(info), Need::Tree)
}

fn ask_about<'a>(paths: impl Iterator<Item = &'a StorePath>, need: Need) -> Vec<Step> {
    paths.map(|path| guess(path, need.clone(), Priority::Speculative, 0)).collect()
}
