//! On a far link, each level of libraries would cost one round trip for its infos and one for its
//! bytes. Infos are small, so those of the packages' closure are fetched while the job starts.

use std::collections::HashMap;

use narfs_cache::internal::{Link, Need, Priority};
use narfs_types::StorePathHash;

use crate::Event;
use crate::predictor::{News, Predictor, Step, guess, is_c_library, references_of_a_package};

const MAX_PATHS: usize = 256;

/// It holds the packages and what has been found of their closure, and which ones are the packages.
#[derive(Default)]
pub struct Closure(HashMap<StorePathHash, bool>);

impl Predictor for Closure {
    fn on(&mut self, news: &News, link: Link) -> Vec<Step> {
        let info = match news {
            News::Event(Event::Search(paths)) => {
                // A mount that stays goes on to other jobs.
                if self.0.len() == MAX_PATHS
                    && paths.iter().take(MAX_PATHS).any(|it| !self.0.contains_key(&it.hash()))
                {
                    self.0.clear();
                }
                let room = MAX_PATHS - self.0.len();
                self.0.extend(paths.iter().take(room).map(|path| (path.hash(), true)));
                return Vec::new();
            }
            News::Info(info) => info,
            News::Tree(view) => view.info(),
            _ => return Vec::new(),
        };
        let Some(&is_package) = self.0.get(&info.path.hash()).filter(|_| link.is_known_far())
        else {
            return Vec::new();
        };
        // The packages' trees are needed first, and must not wait for a place in the queue.
        let is_early = is_package && matches!(news, News::Info(_));
        let mut steps = Vec::new();
        for path in references_of_a_package(info).filter(|path| !is_early || is_c_library(path)) {
            if self.0.len() < MAX_PATHS && !self.0.contains_key(&path.hash()) {
                self.0.insert(path.hash(), false);
                steps.push(match is_c_library(path) {
                    true => guess(path, Need::Tree, Priority::Likely, 0),
                    false => guess(path, Need::Info, Priority::Speculative, 0),
                });
            }
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::predictor::examples::{guessed, info};

    #[test]
    fn a_new_search_path_is_followed_after_the_old_ones_have_filled_it() {
        let mut closure = Closure::default();
        let path = |number: usize| -> narfs_types::StorePath {
            format!("/nix/store/{number:032}-tool").parse().unwrap()
        };
        for paths in [0..MAX_PATHS, 1000..1001] {
            closure.on(&News::Event(Event::Search(paths.map(path).collect())), Link::default());
        }
        assert_eq!(Vec::from_iter(closure.0.into_keys()), [path(1000).hash()]);
    }

    #[test]
    fn only_a_far_closure_of_the_packages_is_followed_and_each_path_once() {
        let (mut closure, mut far) = (Closure::default(), Link::default());
        far.answered_in(Duration::from_millis(100));
        closure.0.insert(info(1, 1, &[]).path.hash(), false);
        let mut tell = |number, references: &[u8], link| {
            guessed(closure.on(&News::Info(info(number, 1, references)), link))
        };
        assert_eq!(tell(1, &[2], Link::default()), []);
        assert_eq!(tell(9, &[2], far), []);
        assert_eq!(tell(1, &[2], far), [(2, Need::Info)]);
        assert_eq!(tell(2, &[1, 2, 3], far), [(3, Need::Info)]);
        assert_eq!(tell(3, &Vec::from_iter(10..100), far), []);
    }
}
