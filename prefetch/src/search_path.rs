//! A search of PATH looks into one store path after another. Asking about them all at once costs one
//! round trip.

use std::collections::HashSet;

use narfs_cache::internal::{Link, Need, Priority};
use narfs_types::StorePath;

use crate::Event;
use crate::elf::{Place, find};
use crate::predictor::{News, Predictor, Program, Step, guess};

const MAX_ENTRIES: usize = 256;
/// The trees of this many paths hardly delay each other, even on a new connection.
const FEW_ENTRIES: usize = 4;
/// The tree of a larger NAR tends to fill the first round trips of a connection by itself.
const MAX_SMALL_NAR: u64 = 16 << 20;

/// A new connection carries little in its first round trips, and answers in order. So there the
/// infos go first, which also show whether the source has indexes, and the largest trees last.
#[derive(Default)]
pub struct SearchPath {
    awaited_infos: HashSet<StorePath>,
    large: Vec<(u64, StorePath)>,
}

impl Predictor for SearchPath {
    fn on(&mut self, news: &News, link: Link) -> Vec<Step> {
        let ask = |path: &StorePath, need| guess(path, need, Priority::Likely, 0);
        match news {
            News::Event(Event::Search(paths)) => {
                let paths = paths.iter().take(MAX_ENTRIES);
                if !link.round_trip().is_zero() || paths.len() <= FEW_ENTRIES {
                    return paths.map(|path| ask(path, Need::Tree)).collect();
                }
                self.awaited_infos.extend(paths.clone().cloned());
                paths.map(|path| ask(path, Need::Info)).collect()
            }
            News::Info(info) if self.awaited_infos.remove(&info.path) => {
                if info.nar_size <= MAX_SMALL_NAR {
                    return vec![ask(&info.path, Need::Tree)];
                }
                self.large.push((info.nar_size, info.path.clone()));
                Vec::new()
            }
            News::Ended(path, Need::Info) => {
                self.awaited_infos.remove(path);
                if !self.awaited_infos.is_empty() {
                    return Vec::new();
                }
                self.large.sort();
                self.large.drain(..).map(|(_, path)| ask(&path, Need::Tree)).collect()
            }
            _ => Vec::new(),
        }
    }
}

/// Starts on the job's command as soon as a tree has it, though earlier entries of PATH may not have
/// answered yet.
#[derive(Default)]
pub struct Command(Option<String>);

impl Predictor for Command {
    fn on(&mut self, news: &News, _: Link) -> Vec<Step> {
        match (news, &self.0) {
            (News::Event(Event::Command(name)), _) => self.0 = Some(name.clone()),
            (News::Tree(view), Some(name)) => {
                if let Some(Place::File(node)) = find(view, &["bin".into(), name.clone()]) {
                    self.0 = None;
                    return vec![Step::Load(Program {
                        view: view.clone(),
                        node,
                        priority: Priority::Likely,
                    })];
                }
            }
            _ => {}
        }
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::predictor::examples::{guessed, info};

    #[test]
    fn a_new_connection_gets_the_infos_first_and_the_largest_trees_last() {
        let infos =
            [(1, 90), (2, 1), (3, 20), (4, 1), (5, 1)].map(|(it, mib)| info(it, mib << 20, &[]));
        let paths = infos.each_ref().map(|it| it.path.clone());
        let search = News::Event(Event::Search(paths.to_vec()));
        let (mut predictor, mut link) = (SearchPath::default(), Link::default());
        assert_eq!(
            guessed(predictor.on(&search, link)),
            [1, 2, 3, 4, 5].map(|it| (it, Need::Info))
        );

        link.answered_in(Duration::from_millis(20));
        // The last info never comes.
        let answers = infos[..4].iter().cloned().map(News::Info);
        let news = answers.chain(paths.map(|path| News::Ended(path, Need::Info)));
        let steps = news.flat_map(|news| predictor.on(&news, link)).collect();
        assert_eq!(guessed(steps), [2, 4, 3, 1].map(|it| (it, Need::Tree)));
        assert_eq!(
            guessed(predictor.on(&search, link)),
            [1, 2, 3, 4, 5].map(|it| (it, Need::Tree))
        );
    }
}
