//! The parts of an environment that only the files of its packages can tell.

use std::collections::BTreeMap;
use std::path::PathBuf;

use narfs_types::StorePath;
use serde::{Deserialize, Serialize};

use crate::Environment;

const FOR_USERS: &str = "nix-support/propagated-user-env-packages";
const FOR_BUILDS: &str = "nix-support/propagated-build-inputs";
const SEARCHED: [(&str, &str); 5] = [
    ("PKG_CONFIG_PATH", "lib/pkgconfig"),
    ("PKG_CONFIG_PATH", "share/pkgconfig"),
    ("CPATH", "include"),
    ("LIBRARY_PATH", "lib"),
    ("ACLOCAL_PATH", "share/aclocal"),
];
const MAX_PROPAGATED: usize = 2000;
/// Folders that several packages have are merged down to this depth.
const MAX_MERGE_DEPTH: usize = 12;

pub(crate) fn is_search_variable(name: &str) -> bool {
    name == "PYTHONPATH" || SEARCHED.iter().any(|(known, _)| name == *known)
}

/// What the sources say of a path.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Presence {
    /// They have it.
    Present {
        /// Whether it may refer to other paths.
        may_refer: bool,
    },
    /// They surely lack it.
    Absent,
    /// They cannot tell, for this reason.
    Unknown(String),
}

/// The store, as far as a [`Completion`] looks into it. A `file` is relative to its path.
pub trait Contents {
    /// Asks for all these paths at once.
    fn presence(&self, paths: &[StorePath]) -> Vec<Presence>;
    /// Gets the trees of paths that are present, and says of each whether it could do so without a
    /// download that it may not make.
    fn get_trees(&self, paths: &[StorePath], may_download: bool) -> Vec<Result<bool, String>>;
    /// Whether a tree that has been got has this file.
    fn has(&self, path: &StorePath, file: &str) -> bool;
    /// The names in a folder of such a tree. Anything but a folder has none.
    fn names_in(&self, path: &StorePath, file: &str) -> Vec<String>;
    /// The verified text of a file.
    fn read(&self, path: &StorePath, file: &str) -> Result<String, String>;
}

/// What has yet to be found out about an environment.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Pending {
    /// The packages that these propagate to users go on PATH too.
    pub(crate) followed: Vec<StorePath>,
    /// These get search variables, and so do the inputs that they propagate.
    pub(crate) libraries: Vec<StorePath>,
    /// The same, but nothing large is downloaded to learn which folders they have.
    pub(crate) possible_libraries: Vec<StorePath>,
    /// If the first path has no commands, it is a library, and so are its other outputs.
    pub(crate) unknown: Vec<(StorePath, Vec<StorePath>)>,
    /// These are left out if no source has them.
    pub(crate) optional: Vec<StorePath>,
    pub(crate) merged: Option<MergedTree>,
}

/// A folder of links to the files of several packages, in which the first to have a name wins.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct MergedTree {
    pub dir: PathBuf,
    pub paths: Vec<StorePath>,
    /// Whether it is worth downloading the packages that have no listing.
    pub is_needed: bool,
}

/// The answers to a [`Pending`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Completion {
    propagated: Vec<StorePath>,
    search_paths: BTreeMap<String, Vec<PathBuf>>,
    commands: Vec<(StorePath, Vec<String>)>,
    absent: Vec<StorePath>,
    /// Whether a tree could not be had without a download, perhaps only because its listing failed.
    #[serde(default)]
    lacks_a_tree: bool,
    /// The links of the merged tree, by their places in it.
    #[serde(skip)]
    pub links: BTreeMap<String, String>,
    /// The paths of which the sources could not tell whether they have them.
    #[serde(skip)]
    unanswered: Vec<StorePath>,
    /// Why it may be incomplete.
    #[serde(skip)]
    pub failure: Option<String>,
}

impl Pending {
    /// Whether there is nothing to find out.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the environment would lack more than the few packages that others propagate.
    pub fn is_essential(&self) -> bool {
        !self.libraries.is_empty()
            || !self.unknown.is_empty()
            || self.merged.as_ref().is_some_and(|tree| tree.is_needed)
    }

    /// Where the merged tree is expected.
    pub fn merged_dir(&self) -> Option<&PathBuf> {
        self.merged.as_ref().map(|tree| &tree.dir)
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.followed.append(&mut other.followed);
        self.libraries.append(&mut other.libraries);
        self.possible_libraries.append(&mut other.possible_libraries);
        self.unknown.append(&mut other.unknown);
        self.optional.append(&mut other.optional);
        self.merged = self.merged.take().or(other.merged);
    }

    pub(crate) fn retain(&mut self, stays: impl Fn(&StorePath) -> bool) {
        let Self { followed, libraries, possible_libraries, unknown, optional, merged } = self;
        let merged = merged.as_mut().map(|tree| &mut tree.paths);
        for paths in [followed, libraries, possible_libraries, optional].into_iter().chain(merged) {
            paths.retain(&stays);
        }
        unknown.retain(|(path, _)| stays(path));
    }

    /// Finds it all out.
    pub fn complete(&self, contents: &dyn Contents) -> Completion {
        let mut work = Work { contents, presence: BTreeMap::new(), done: Completion::default() };
        let unknown = Vec::from_iter(self.unknown.iter().map(|(path, _)| path.clone()));
        let all =
            [&self.followed, &self.libraries, &self.possible_libraries, &self.optional, &unknown];
        work.ask_for(&all.map(Vec::as_slice).concat());

        if let Some(path) =
            self.libraries.iter().chain(&unknown).find(|it| work.done.absent.contains(it))
        {
            work.done.failure = Some(format!("no configured store has {path}"));
        }

        let (mut libraries, known) = (self.libraries.clone(), work.with_trees(&unknown, true));
        for (path, others) in self.unknown.iter().filter(|(path, _)| known.contains(path)) {
            let mut commands = contents.names_in(path, "bin");
            commands.retain(|name| !name.starts_with('.'));
            if !contents.has(path, "bin") {
                libraries.extend(others.iter().chain([path]).cloned());
            }
            work.done.commands.push((path.clone(), commands));
        }
        let mut for_users = work.propagation(&self.followed, FOR_USERS, false);
        for_users.retain(|path| !self.followed.contains(path));
        work.done.propagated = for_users;
        for (roots, may_download) in [(&libraries, true), (&self.possible_libraries, false)] {
            let paths = work.propagation(roots, FOR_BUILDS, may_download);
            work.add_search_paths(&paths, may_download);
        }
        if let Some(MergedTree { paths, is_needed, .. }) = &self.merged {
            let known = work.with_trees(&[&paths[..], &work.done.propagated].concat(), *is_needed);
            work.merge(&Vec::from_iter(&known), "");
        }
        work.done
    }
}

impl Completion {
    /// Counts the optional paths that got no answer as absent, and returns them.
    pub fn give_up_on_optional(&mut self, pending: &Pending) -> &[StorePath] {
        self.unanswered.retain(|path| pending.optional.contains(path));
        self.absent.extend(self.unanswered.clone());
        &self.unanswered
    }

    /// Whether it would come out the same at any later time.
    pub fn is_final(&self) -> bool {
        self.absent.is_empty() && !self.lacks_a_tree && self.failure.is_none()
    }
}

struct Work<'a> {
    contents: &'a dyn Contents,
    presence: BTreeMap<StorePath, Presence>,
    done: Completion,
}

impl Work<'_> {
    fn ask_for(&mut self, paths: &[StorePath]) {
        let new =
            Vec::from_iter(paths.iter().filter(|it| !self.presence.contains_key(it)).cloned());
        for (presence, path) in self.contents.presence(&new).into_iter().zip(new) {
            match &presence {
                Presence::Absent => self.done.absent.push(path.clone()),
                Presence::Unknown(cause) => {
                    self.done.unanswered.push(path.clone());
                    self.done.failure = Some(cause.clone());
                }
                Presence::Present { .. } => {}
            }
            self.presence.insert(path, presence);
        }
    }

    /// Those of the paths whose trees can be looked into.
    fn with_trees(&mut self, paths: &[StorePath], may_download: bool) -> Vec<StorePath> {
        self.ask_for(paths);
        let is_present =
            |path: &&StorePath| matches!(self.presence.get(path), Some(Presence::Present { .. }));
        let present = Vec::from_iter(paths.iter().filter(is_present).cloned());
        let outcomes = self.contents.get_trees(&present, may_download).into_iter().zip(present);
        let is_known = |(outcome, path): (Result<bool, String>, _)| {
            let is_known = outcome.map_err(|cause| self.done.failure = Some(cause)).ok()?;
            self.done.lacks_a_tree |= !is_known;
            is_known.then_some(path)
        };
        outcomes.filter_map(is_known).collect()
    }

    /// The roots, and all paths that `file` names in them or in those.
    fn propagation(
        &mut self,
        roots: &[StorePath],
        file: &str,
        may_download: bool,
    ) -> Vec<StorePath> {
        let (mut all, mut visited) = (roots.to_vec(), 0);
        while visited < all.len() {
            let mut next = all[visited..].to_vec();
            visited = all.len();
            self.ask_for(&next);
            next.retain(|path| {
                self.presence.get(path) == Some(&Presence::Present { may_refer: true })
            });
            for path in self.with_trees(&next, may_download) {
                let text = self.contents.has(&path, file).then(|| self.contents.read(&path, file));
                let text =
                    text.and_then(|it| it.map_err(|cause| self.done.failure = Some(cause)).ok());
                for named in
                    text.unwrap_or_default().split_whitespace().filter_map(StorePath::holding)
                {
                    if all.len() >= roots.len() + MAX_PROPAGATED {
                        self.done.failure = Some(format!("{path} propagates too many packages"));
                        return all;
                    }
                    all.extend((!all.contains(&named)).then_some(named));
                }
            }
        }
        all
    }

    fn add_search_paths(&mut self, paths: &[StorePath], may_download: bool) {
        let known = self.with_trees(paths, may_download);
        for path in paths.iter().filter(|path| !self.done.absent.contains(path)) {
            // Nixpkgs starts the name of a Python package with that of its Python.
            let python = path.name().split('-').next().filter(|it| it.starts_with("python3."));
            let modules = python.map(|python| format!("lib/{python}/site-packages"));
            let is_module = |(name, _): &(&str, &str)| python.is_some() && *name == "LIBRARY_PATH";
            let searched = SEARCHED.into_iter().filter(|it| !is_module(it));
            for (name, dir) in searched.chain(modules.as_deref().map(|dir| ("PYTHONPATH", dir))) {
                if !known.contains(path) || self.contents.has(path, dir) {
                    let (dirs, dir) = (
                        self.done.search_paths.entry(name.into()).or_default(),
                        format!("{path}/{dir}").into(),
                    );
                    dirs.extend((!dirs.contains(&dir)).then_some(dir));
                }
            }
        }
    }

    /// Adds the links for a folder, which is empty or ends in a slash.
    fn merge(&mut self, paths: &[&StorePath], dir: &str) {
        let mut owners = BTreeMap::<_, Vec<_>>::new();
        for path in paths {
            for name in self.contents.names_in(path, dir) {
                owners.entry(name).or_default().push(*path);
            }
        }
        owners.retain(|name, _| !dir.is_empty() || name != "nix-support");
        for (name, owners) in owners {
            let file = format!("{dir}{name}");
            let are_folders =
                owners.len() > 1 && !self.contents.names_in(owners[0], &file).is_empty();
            if are_folders && dir.matches('/').count() < MAX_MERGE_DEPTH {
                self.merge(&owners, &format!("{file}/"));
            } else {
                self.done.links.insert(file.clone(), format!("{}/{file}", owners[0]));
            }
        }
    }
}

impl Environment {
    /// What the files of its packages have yet to tell.
    #[doc(hidden)]
    pub fn pending(&self) -> &Pending {
        &self.pending
    }

    /// Takes the answers to what is [`pending`](Self::pending).
    #[doc(hidden)]
    pub fn apply(&mut self, completion: Completion) {
        let Completion { propagated, search_paths, commands, absent, .. } = completion;
        let optional = std::mem::take(&mut self.pending).optional;
        propagated.into_iter().for_each(|path| self.add_package(path));
        commands.into_iter().for_each(|(path, commands)| self.add_commands(&path, commands));
        self.add_search_paths(search_paths);
        self.retain(|path| !(optional.contains(path) && absent.contains(path)));
    }
}
