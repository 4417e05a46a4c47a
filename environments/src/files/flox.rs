//! Flox's manifest.lock, applied as `flox activate` applies it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use narfs_types::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::{Context, Result, check_version, typed};
use crate::hook::{is_name, mentions, variables_in};
use crate::{Environment, Hook};

const KIND: &str = "a Flox lock file";
const DEFAULT_PRIORITY: i64 = 5;
/// The first is Flox's own exception. The second has only symbols, and caches seldom have it.
const NOT_INSTALLED: [&str; 2] = ["stubs", "debug"];

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    manifest: Manifest,
    packages: Vec<Package>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Manifest {
    /// Only the first form of manifest has this.
    version: Option<Value>,
    install: BTreeMap<String, Value>,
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

pub fn read(json: Value, context: &Context<'_>) -> Result<Environment> {
    check_version(KIND, &json["lockfile-version"], &[1])?;
    let File { manifest, packages } = typed(KIND, json)?;
    let mut environment = of_packages(packages, &manifest, context.system)?;
    for (what, table) in [("[profile]", manifest.profile), ("[services]", manifest.services)] {
        if table.is_some_and(|table| table.values().any(|it| !it.is_null())) {
            environment.leave_out(what, "only Flox can run it");
        }
    }
    let (shell_text, plain): (BTreeMap<_, _>, _) = manifest
        .vars
        .into_iter()
        .partition(|(name, value)| is_name(name) && value.contains(['$', '`']));
    let code = manifest.hook.and_then(|hooks| hooks.on_activate).unwrap_or_default();
    let hook =
        Hook { code, assignments: exports(shell_text), prints_to_stderr: true, ..Hook::default() };

    let (project, script) = (project_of(context), hook.script());
    let (tree, cache) = (
        environment.merge_packages(context, mentions(&script, "FLOX_ENV")),
        project.join(".flox/cache"),
    );
    environment.folders.extend(
        (project.join(".flox").is_dir() || script.contains("FLOX_ENV_CACHE"))
            .then(|| cache.clone()),
    );
    for (name, dir) in
        [("FLOX_ENV", tree), ("FLOX_ENV_CACHE", cache), ("FLOX_ENV_PROJECT", project)]
    {
        environment.variables.insert(name.into(), dir.to_string_lossy().into());
    }
    environment.variables.extend(plain);
    environment.hooks.extend((!script.is_empty()).then_some(hook));
    environment.pending.followed = environment.packages.clone();
    environment.pending.possible_libraries = environment.packages.clone();
    Ok(environment)
}

fn project_of(context: &Context<'_>) -> PathBuf {
    let dir = context.dir();
    dir.ancestors().nth(2).filter(|_| dir.ends_with(".flox/env")).unwrap_or(&dir).into()
}

fn of_packages(
    mut packages: Vec<Package>,
    manifest: &Manifest,
    system: &str,
) -> Result<Environment> {
    let (mut environment, mut extras) = (Environment::default(), Vec::new());
    let mut lacking = BTreeSet::from_iter(packages.iter().map(|it| it.install_id.clone()));
    packages.retain(|package| package.system == system);
    packages.sort_by_key(|package| package.priority.unwrap_or(DEFAULT_PRIORITY));
    for Package { install_id, mut outputs, outputs_to_install, store_path, .. } in packages {
        let selected = manifest.install.get(&install_id).map_or(&Value::Null, |it| &it["outputs"]);
        let names = match selected {
            Value::Array(names) => names.iter().filter_map(Value::as_str).map(Into::into).collect(),
            _ => outputs_to_install.unwrap_or_else(|| {
                outputs.keys().filter(|it| !NOT_INSTALLED.contains(&it.as_str())).cloned().collect()
            }),
        };
        let paths =
            Vec::from_iter(names.iter().filter_map(|it| outputs.remove(it)).chain(store_path));
        if !paths.is_empty() {
            lacking.remove(&install_id);
        }
        environment.add_packages(KIND, &install_id, paths)?;
        if selected == "all" || selected.is_null() && manifest.version.is_some() {
            outputs.retain(|name, _| !NOT_INSTALLED.contains(&name.as_str()));
            extras.push((install_id, outputs));
        }
    }
    // The other outputs lose against the usual ones of every package.
    for (install_id, outputs) in extras {
        let new = outputs.values().filter(|path| !environment.packages.contains(path));
        environment.pending.optional.extend(new.cloned());
        environment.add_packages(KIND, &install_id, outputs.into_values())?;
    }
    lacking.iter().for_each(|name| environment.leave_out_for_system(name, system));
    Ok(environment)
}

/// Flox has the shell read each value between double quotes, after the variables that it uses.
fn exports(mut vars: BTreeMap<String, String>) -> String {
    let mut lines = String::new();
    while let Some((mut name, _)) = vars.first_key_value() {
        let mut visited = BTreeSet::from([name]);
        while let Some((next, _)) = variables_in(&vars[name])
            .find_map(|used| vars.get_key_value(used).filter(|(it, _)| !visited.contains(it)))
        {
            visited.insert(next);
            name = next;
        }
        let name = name.clone();
        lines += &format!("export {name}=\"{}\"\n", vars.remove(&name).unwrap_or_default());
    }
    lines
}
