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
