use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use narfs_types::StorePath;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Context, EnvironmentError, Result, check_version, parse_json, read_text, typed};
use crate::{Environment, printable};

pub(super) const VERSION_KEY: &str = "narfs-lock";
const VERSION: u64 = 1;
/// A lock has this version only if it has what the first lacks: search paths, or a shell.
const EXTENDED_VERSION: u64 = 2;
const KIND: &str = "a narfs lock file";

/// The exact store paths of some packages, for each system. It is displayed as its file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    #[serde(rename = "narfs-lock")]
    version: u64,
    /// In the order of PATH.
    packages: Vec<Locked>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Locked {
    name: String,
    systems: BTreeMap<String, Vec<StorePath>>,
    /// On each system, the commands of the first path. Earlier versions pass over this field.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    commands: BTreeMap<String, Vec<String>>,
    /// On each system, the folders for variables such as CPATH.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", rename = "search-paths")]
    search_paths: BTreeMap<String, BTreeMap<String, Vec<PathBuf>>>,
    /// Whether its one path is the `…-env` of a development shell.
    #[serde(default, skip_serializing_if = "std::ops::Not::not", rename = "shell")]
    is_shell: bool,
}

/// How one package of a lock differs from that of an earlier one. It is displayed as a line.
#[derive(Debug)]
pub struct Change {
    name: String,
    before: Option<Vec<StorePath>>,
    after: Option<Vec<StorePath>>,
}

impl Change {
    /// Whether the package is gone.
    pub fn is_removal(&self) -> bool {
        self.after.is_none()
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first =
            |paths: &[StorePath]| paths.first().map_or("no path here", StorePath::name).to_owned();
        let name = printable(&self.name);
        match (self.before.as_deref().map(first), self.after.as_deref().map(first)) {
            (None, after) => write!(f, "added {name}: {}", after.unwrap_or_default()),
            (Some(before), None) => write!(f, "removed {name}: {before}"),
            (Some(before), Some(after)) if before == after => {
                write!(f, "updated {name}: another build of {after}")
            }
            (Some(before), Some(after)) => write!(f, "updated {name}: {before} -> {after}"),
        }
    }
}

impl Default for Lock {
    fn default() -> Self {
        Self { version: VERSION, packages: Vec::new() }
    }
}

impl Lock {
    /// The name that `narfs lock` gives its file.
    pub const FILE_NAME: &str = "narfs.lock";

    /// Reads a file.
    pub fn read(file: &Path) -> Result<Self> {
        let json = parse_json(&read_text(file)?)?;
        json.get(VERSION_KEY).ok_or(EnvironmentError::UnknownKind)?;
        Self::from_json(json)
    }

    pub(super) fn from_json(json: Value) -> Result<Self> {
        check_version(KIND, &json[VERSION_KEY], &[VERSION, EXTENDED_VERSION])?;
        typed(KIND, json)
    }

    /// Sets the paths of a package on one system. A new package goes last.
    pub fn insert(&mut self, name: &str, system: &str, paths: Vec<StorePath>) {
        if !self.packages.iter().any(|package| package.name == name) {
            self.packages.push(Locked { name: name.into(), ..Locked::default() });
        }
        for package in self.packages.iter_mut().filter(|package| package.name == name) {
            package.systems.insert(system.into(), paths.clone());
            package.commands.remove(system);
            package.search_paths.remove(system);
            package.is_shell = false;
        }
    }

    /// Inserts what a name has been resolved and completed to.
    #[doc(hidden)]
    pub fn insert_environment(&mut self, name: &str, system: &str, environment: &Environment) {
        self.insert(name, system, environment.packages.clone());
        let commands =
            environment.program_dirs.first().and_then(|dir| environment.commands.get(dir));
        self.record_commands(name, system, commands.cloned().unwrap_or_default());
        if let Some(package) = self.find(name).filter(|_| !environment.search_paths.is_empty()) {
            package.search_paths.insert(system.into(), environment.search_paths.clone());
        }
    }

    /// Inserts the `…-env` store path of a development shell.
    #[doc(hidden)]
    pub fn insert_shell(&mut self, name: &str, system: &str, path: StorePath) {
        self.insert(name, system, vec![path]);
        self.find(name).into_iter().for_each(|package| package.is_shell = true);
    }

    fn find(&mut self, name: &str) -> Option<&mut Locked> {
        self.packages.iter_mut().find(|package| package.name == name)
    }

    /// The names of its packages, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.packages.iter().map(|package| &*package.name)
    }

    /// Gives a package another name, under which it is to be inserted anew.
    #[doc(hidden)]
    pub fn rename(&mut self, name: &str, new_name: &str) {
        if let Some(package) = self.find(name) {
            *package = Locked { name: new_name.into(), ..Locked::default() };
        }
    }

    /// How it differs from an earlier lock, on one system.
    #[doc(hidden)]
    pub fn changes_since(&self, earlier: &Self, system: &str) -> Vec<Change> {
        let paths = |lock: &Self, name: &str| {
            let package = lock.packages.iter().find(|package| package.name == name)?;
            Some(package.systems.get(system).cloned().unwrap_or_default())
        };
        let names = self.names().chain(earlier.names().filter(|name| paths(self, name).is_none()));
        let all = names.map(|name| Change {
            name: name.into(),
            before: paths(earlier, name),
            after: paths(self, name),
        });
        all.filter(|change| change.before != change.after).collect()
    }

    /// Records the commands of a package that has been [inserted](Self::insert) for this system.
    pub fn record_commands(&mut self, name: &str, system: &str, commands: Vec<String>) {
        let package = self.packages.iter_mut().find(|package| package.name == name);
        if let Some(package) = package.filter(|_| !commands.is_empty()) {
            package.commands.insert(system.into(), commands);
        }
    }

    /// Takes from an earlier lock the systems that this one lacks, for the packages that both have.
    pub fn keep_other_systems(&mut self, earlier: Self) {
        for Locked { name, systems, mut commands, mut search_paths, is_shell } in earlier.packages {
            if let Some(package) = self.find(&name).filter(|it| it.is_shell == is_shell) {
                search_paths.retain(|system, _| !package.systems.contains_key(system));
                package.search_paths.append(&mut search_paths);
                commands.retain(|system, _| !package.systems.contains_key(system));
                package.commands.append(&mut commands);
                let newer = std::mem::replace(&mut package.systems, systems);
                package.systems.extend(newer);
            }
        }
    }

    /// The packages for one system.
    pub fn environment(self, system: &str) -> Result<Environment> {
        self.environment_in(&Context::plain(system, None))
    }

    #[doc(hidden)]
    pub fn environment_in(self, context: &Context<'_>) -> Result<Environment> {
        let (mut environment, system) = (Environment::default(), context.system);
        for Locked { name, mut systems, mut commands, mut search_paths, is_shell } in self.packages
        {
            match systems.remove(system).as_deref() {
                Some([path]) if is_shell => {
                    environment.append(Environment::of_shell(path, context)?)
                }
                Some(paths) => {
                    if let Some(first) = paths.first() {
                        environment
                            .add_commands(first, commands.remove(system).unwrap_or_default());
                    }
                    environment.add_packages(KIND, &name, paths.iter().cloned())?;
                    let mut search_paths = search_paths.remove(system).unwrap_or_default();
                    // A lock that nobody has named must not set just any variable.
                    search_paths.retain(|name, _| crate::completion::is_search_variable(name));
                    environment.add_search_paths(search_paths);
                }
                None => environment.leave_out_for_system(&name, system),
            }
        }
        environment.if_usable()
    }
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_extended = self.packages.iter().any(|it| it.is_shell || !it.search_paths.is_empty());
        let lock =
            Self { version: if is_extended { EXTENDED_VERSION } else { VERSION }, ..self.clone() };
        writeln!(f, "{}", serde_json::to_string_pretty(&lock).map_err(|_| fmt::Error)?)
    }
}
