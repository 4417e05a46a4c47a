use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use narfs_types::StorePath;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{EnvironmentError, Result, check_version, parse_json, read_text, typed};
use crate::Environment;

pub(super) const VERSION_KEY: &str = "narfs-lock";
const VERSION: u64 = 1;
const KIND: &str = "a narfs lock file";

/// The exact store paths of some packages, for each system. It is displayed as its file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    #[serde(rename = "narfs-lock")]
    version: u64,
    /// In the order of PATH.
    packages: Vec<Locked>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Locked {
    name: String,
    systems: BTreeMap<String, Vec<StorePath>>,
    /// On each system, the commands of the first path. Earlier versions pass over this field.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    commands: BTreeMap<String, Vec<String>>,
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
        check_version(KIND, &json[VERSION_KEY], &[VERSION])?;
        typed(KIND, json)
    }

    /// Sets the paths of a package on one system. A new package goes last.
    pub fn insert(&mut self, name: &str, system: &str, paths: Vec<StorePath>) {
        if !self.packages.iter().any(|package| package.name == name) {
            self.packages.push(Locked {
                name: name.into(),
                systems: BTreeMap::new(),
                commands: BTreeMap::new(),
            });
        }
        for package in self.packages.iter_mut().filter(|package| package.name == name) {
            package.systems.insert(system.into(), paths.clone());
            package.commands.remove(system);
        }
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
        for Locked { name, systems, mut commands } in earlier.packages {
            if let Some(package) = self.packages.iter_mut().find(|package| package.name == name) {
                commands.retain(|system, _| !package.systems.contains_key(system));
                package.commands.append(&mut commands);
                let newer = std::mem::replace(&mut package.systems, systems);
                package.systems.extend(newer);
            }
        }
    }

    /// The packages for one system.
    pub fn environment(self, system: &str) -> Result<Environment> {
        let mut environment = Environment::default();
        for Locked { name, mut systems, mut commands } in self.packages {
            if let Some(first) = systems.get(system).and_then(|paths| paths.first()) {
                environment.add_commands(first, commands.remove(system).unwrap_or_default());
            }
            match systems.remove(system) {
                Some(paths) => environment.add_packages(KIND, paths)?,
                None => environment.leave_out_for_system(&name, system),
            }
        }
        environment.if_usable()
    }
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", serde_json::to_string_pretty(self).map_err(|_| fmt::Error)?)
    }
}
