//! The names by which a user can leave packages out.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use narfs_types::StorePath;

use crate::Environment;

/// A package's name without any `@VERSION`.
pub fn without_version(label: &str) -> &str {
    label.split('@').next().unwrap_or(label)
}

impl Environment {
    pub(crate) fn label(&mut self, path: &StorePath, label: &str) {
        if !label.is_empty() {
            self.labels.insert(path.clone(), crate::printable(without_version(label)));
        }
    }

    pub(crate) fn label_all(&mut self, label: &str) {
        self.packages.clone().iter().for_each(|path| self.label(path, label));
    }

    /// The name by which [`remove`](Self::remove) knows a package.
    #[doc(hidden)]
    pub fn label_of<'a>(&'a self, path: &'a StorePath) -> &'a str {
        self.labels.get(path).map_or(path.name_without_version().0, String::as_str)
    }

    /// Takes out the packages with this name, and returns the commands that they have or may have.
    #[doc(hidden)]
    pub fn remove(&mut self, name: &str) -> BTreeSet<String> {
        let names_of = |path| [self.label_of(path), StorePath::name_without_version(path).0];
        let (mut gone, mut commands) = (Vec::new(), BTreeSet::new());
        for path in
            self.packages.iter().filter(|path| names_of(path).contains(&without_version(name)))
        {
            commands.extend(names_of(path).map(String::from));
            commands.extend(
                self.commands.get(Path::new(&format!("{path}/bin"))).into_iter().flatten().cloned(),
            );
            gone.push(path.clone());
        }
        let pathless = self.pathless.iter().map(|it| without_version(it));
        commands.extend(pathless.filter(|it| *it == without_version(name)).map(Into::into));
        self.retain(|path| !gone.contains(path));
        commands
    }

    /// Puts a folder on PATH after its packages.
    #[doc(hidden)]
    pub fn add_program_dir(&mut self, dir: PathBuf) {
        self.program_dirs.push(dir);
    }

    pub(crate) fn retain(&mut self, stays: impl Fn(&StorePath) -> bool) {
        let dir_stays =
            |dir: &PathBuf| dir.to_str().and_then(StorePath::holding).is_none_or(|it| stays(&it));
        for dirs in [&mut self.program_dirs, &mut self.data_dirs]
            .into_iter()
            .chain(self.search_paths.values_mut())
        {
            dirs.retain(dir_stays);
        }
        self.search_paths.retain(|_, dirs| !dirs.is_empty());
        self.commands.retain(|dir, _| dir_stays(dir));
        self.packages.retain(&stays);
        self.mentioned.retain(&stays);
        self.pending.retain(stays);
    }
}
