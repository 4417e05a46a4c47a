//! A search of PATH looks into one store path after another. Asking about them all at once costs one
//! round trip.

use narfs_cache::internal::{Link, Need, Priority};

use crate::Event;
use crate::elf::{Place, find};
use crate::predictor::{News, Predictor, Program, Step, guess};

const MAX_ENTRIES: usize = 256;

pub struct SearchPath;

impl Predictor for SearchPath {
    fn on(&mut self, news: &News, _: Link) -> Vec<Step> {
        let News::Event(Event::Search(paths)) = news else { return Vec::new() };
        paths
            .iter()
            .take(MAX_ENTRIES)
            .map(|path| guess(path, Need::Tree, Priority::Likely, 0))
            .collect()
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
