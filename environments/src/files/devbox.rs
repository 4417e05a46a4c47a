use std::collections::BTreeMap;

use narfs_types::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::{Result, check_version, typed};
use crate::Environment;

const KIND: &str = "a devbox.lock";

#[derive(Deserialize)]
struct File {
    /// Devbox writes them sorted by name.
    #[serde(default)]
    packages: BTreeMap<String, Package>,
}

#[derive(Deserialize)]
struct Package {
    plugin_version: Option<String>,
    #[serde(default)]
    systems: BTreeMap<String, Build>,
}

#[derive(Deserialize)]
struct Build {
    #[serde(default)]
    outputs: Vec<Output>,
    /// Older files have only this.
    store_path: Option<StorePath>,
}

#[derive(Deserialize)]
struct Output {
    path: StorePath,
    #[serde(default)]
    default: bool,
}

pub fn read(json: Value, system: &str) -> Result<Environment> {
    check_version(KIND, &json["lockfile_version"], &[1])?;
    let mut environment = Environment::default();
    for (name, mut package) in typed::<File>(KIND, json)?.packages {
        if package.systems.is_empty() {
            // The entry for nixpkgs itself is no package.
            if !name.to_lowercase().starts_with("github:nixos/nixpkgs") || name.contains('#') {
                environment.leave_out(&name, "it is a flake or a plugin, with no store path");
            }
            continue;
        }
        let paths = package.systems.remove(system).map(Build::default_paths).unwrap_or_default();
        if paths.is_empty() {
            environment.leave_out_for_system(&name, system);
        } else if package.plugin_version.is_some() {
            environment.leave_out(&format!("the plugin of {name}"), "only devbox can run it");
        }
        environment.add_packages(KIND, paths)?;
    }
    Ok(environment)
}

impl Build {
    fn default_paths(self) -> Vec<StorePath> {
        let first = self.outputs.first().map(|output| output.path.clone());
        let defaults = self.outputs.into_iter().filter(|output| output.default);
        let defaults = Vec::from_iter(defaults.map(|output| output.path));
        if defaults.is_empty() { Vec::from_iter(self.store_path.or(first)) } else { defaults }
    }
}
