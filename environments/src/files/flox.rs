use std::collections::{BTreeMap, BTreeSet};

use narfs_types::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::{Result, check_version, typed};
use crate::{Environment, Hook};

const KIND: &str = "a Flox lock file";
const DEFAULT_PRIORITY: i64 = 5;

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    manifest: Manifest,
    packages: Vec<Package>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Manifest {
    vars: BTreeMap<String, String>,
    hook: Option<Hooks>,
    profile: Option<BTreeMap<String, Value>>,
    services: Option<BTreeMap<String, Value>>,
}

#[derive(Deserialize)]
struct Hooks {
    #[serde(rename = "on-activate")]
    on_activate: Option<String>,
}

#[derive(Deserialize)]
struct Package {
    install_id: String,
    system: String,
    priority: Option<i64>,
    #[serde(default)]
    outputs: BTreeMap<String, StorePath>,
    /// A package from a flake spells this with hyphens.
    #[serde(alias = "outputs-to-install")]
    outputs_to_install: Option<Vec<String>>,
    /// A package that was installed by its path has only this.
    store_path: Option<StorePath>,
}

pub fn read(json: Value, system: &str) -> Result<Environment> {
    check_version(KIND, &json["lockfile-version"], &[1])?;
    let File { manifest, mut packages } = typed(KIND, json)?;
    let mut environment = Environment { variables: manifest.vars, ..Environment::default() };
    let mut lacking = BTreeSet::from_iter(packages.iter().map(|it| it.install_id.clone()));
    packages.retain(|package| package.system == system);
    packages.sort_by_key(|package| package.priority.unwrap_or(DEFAULT_PRIORITY));
    for Package { install_id, mut outputs, outputs_to_install, store_path, .. } in packages {
        let names = outputs_to_install.unwrap_or_else(|| outputs.keys().cloned().collect());
        let paths =
            Vec::from_iter(names.iter().filter_map(|it| outputs.remove(it)).chain(store_path));
        if !paths.is_empty() {
            lacking.remove(&install_id);
        }
        environment.add_packages(KIND, paths)?;
    }
    lacking.iter().for_each(|name| environment.leave_out_for_system(name, system));
    for (what, table) in [("[profile]", manifest.profile), ("[services]", manifest.services)] {
        if table.is_some_and(|table| table.values().any(|it| !it.is_null())) {
            environment.leave_out(what, "only Flox can run it");
        }
    }
    let code = manifest.hook.and_then(|hooks| hooks.on_activate);
    environment.hooks.extend(code.map(|code| Hook {
        code,
        functions: BTreeMap::new(),
        prints_to_stderr: true,
    }));
    Ok(environment)
}
