//! A program's file names its interpreter and its libraries, and theirs name more.
//!
//! Each step goes only to a reference of the path that it starts from, and so stays in the closure.

use std::collections::HashMap;

use lru::LruCache;
use narfs_cache::internal::{Evidence, Link, Need, Priority};
use narfs_cache::{Needs, View};
use narfs_nar::NodeKind;
use narfs_types::{PathInfo, StorePath, StorePathHash};

use crate::Event;
use crate::predictor::{News, Predictor, Program, Step, guess, may_be_code, memory};

const MAX_LINKS: u8 = 8;
const MAX_SEARCHED_FOLDERS: usize = 64;

pub struct Elf {
    /// The files whose needs have been followed, and with which priority.
    followed: LruCache<(StorePathHash, u32), Priority>,
    /// What to look for in each tree that is on its way.
    searches: HashMap<StorePath, Vec<Search>>,
}

/// Files that may be in one folder of a path.
struct Search {
    folder: Vec<String>,
    files: Vec<String>,
    priority: Priority,
    links_left: u8,
}

/// Where a name in a tree leads.
pub enum Place {
    File(u32),
    /// Through a link, to this absolute name.
    Link(String),
}

impl Default for Elf {
    fn default() -> Self {
        Self { followed: memory(), searches: HashMap::new() }
    }
}

impl Predictor for Elf {
    fn on(&mut self, news: &News, _: Link) -> Vec<Step> {
        let mut steps = Vec::new();
        match news {
            // A bundle has what its job needs.
            News::Event(Event::FirstRead { view, node, is_exec })
                if may_be_code(view, *node) && view.evidence() != Evidence::Bundle =>
            {
                let priority = if *is_exec { Priority::Likely } else { Priority::Speculative };
                self.load(view, *node, priority, &mut steps);
            }
            News::Loading(Program { view, node, priority }) => {
                _ = self.is_new(view, *node, *priority)
            }
            News::Needs(program, needs) => self.follow(program, needs, &mut steps),
            News::Tree(view) => {
                for search in self.searches.remove(&view.info().path).unwrap_or_default() {
                    self.search(view, search, &mut steps);
                }
            }
            News::Ended(path, _) => drop(self.searches.remove(path)),
            _ => {}
        }
        steps
    }
}

impl Elf {
    fn is_new(&mut self, view: &View, node: u32, priority: Priority) -> bool {
        let file = (view.info().path.hash(), node);
        let is_new = self.followed.get(&file).is_none_or(|before| *before < priority);
        if is_new {
            self.followed.put(file, priority);
        }
        is_new
    }

    fn load(&mut self, view: &View, node: u32, priority: Priority, steps: &mut Vec<Step>) {
        if self.is_new(view, node, priority) {
            steps.push(Step::Load(Program { view: view.clone(), node, priority }));
        }
    }

    fn follow(
        &mut self,
        Program { view, node, priority }: &Program,
        needs: &Needs,
        steps: &mut Vec<Step>,
    ) {
        let origin = folder_of(view, *node).unwrap_or_default();
        for folder in needs.search_path.iter().take(MAX_SEARCHED_FOLDERS) {
            let folder = folder.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin);
            self.look_for(view, &folder, needs.libraries.clone(), (*priority, MAX_LINKS), steps);
        }
        if let Some((folder, file)) = needs.interpreter.as_ref().and_then(|it| it.rsplit_once('/'))
        {
            self.look_for(view, folder, vec![file.into()], (*priority, MAX_LINKS), steps);
        }
    }

    fn look_for(
        &mut self,
        from: &View,
        folder: &str,
        files: Vec<String>,
        (priority, links_left): (Priority, u8),
        steps: &mut Vec<Step>,
    ) {
        let Some((path, folder)) = locate(from.info(), folder) else { return };
        let search = Search { folder, files, priority, links_left };
        if path == from.info().path {
            return self.search(from, search, steps);
        }
        let searches = self.searches.entry(path.clone()).or_default();
        if searches.iter().all(|earlier| earlier.priority < priority) {
            steps.push(guess(&path, Need::Tree, priority, u64::MAX));
        }
        searches.push(search);
    }

    /// A listing only picks what to fetch here, so it may say more than a program is told.
    fn search(&mut self, view: &View, search: Search, steps: &mut Vec<Step>) {
        for file in search.files {
            match find(view, &[&search.folder[..], &[file]].concat()) {
                Some(Place::File(node)) => self.load(view, node, search.priority, steps),
                Some(Place::Link(target)) if search.links_left > 0 => {
                    let (folder, file) =
                        target.trim_end_matches('/').rsplit_once('/').unwrap_or_default();
                    let rest = (search.priority, search.links_left - 1);
                    self.look_for(view, folder, vec![file.into()], rest, steps);
                }
                _ => {}
            }
        }
    }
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

fn folder_of(view: &View, node: u32) -> Option<String> {
    let index = view.tree().index();
    let inside = String::from_utf8(index.path_of(index.node(node)?.parent)).ok()?;
    Some(format!("{}{inside}", view.info().path))
}

pub fn find(view: &View, names: &[String]) -> Option<Place> {
    let (index, mut node) = (view.tree().index(), 0);
    for (depth, name) in names.iter().enumerate() {
        node = index.find(node, name.as_bytes())?;
        if let NodeKind::Symlink(target) = index.node(node)?.kind {
            let (target, rest) = (str::from_utf8(target).ok()?, names[depth + 1..].join("/"));
            let base = if target.starts_with('/') { String::new() } else { folder_of(view, node)? };
            return Some(Place::Link(format!("{base}/{target}/{rest}")));
        }
    }
    matches!(index.node(node)?.kind, NodeKind::File { .. }).then_some(Place::File(node))
}
