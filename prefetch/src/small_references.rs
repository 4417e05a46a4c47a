//! While a program is on its way from far, those of its references that cost next to nothing can
//! come with it.

use lru::LruCache;
use narfs_cache::internal::{Evidence, Link, Need, Priority};
use narfs_types::{PathInfo, StorePathHash};

use crate::Event;
use crate::predictor::{News, Predictor, Program, Step, guess, is_c_library, may_be_code, memory};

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
    let has_few_references = view.info().references.len() <= MAX_REFERENCES;
    (is_on_its_way && has_few_references && link.is_known_far()).then(|| view.info())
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
