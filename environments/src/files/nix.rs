//! The lists of store paths that `nix build` and `nix profile` write.

use std::collections::BTreeMap;

use narfs_types::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::{EnvironmentError, Result, check_version, typed};
use crate::Environment;

const DEFAULT_PRIORITY: i64 = 5;

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a store path, or an object with `outputs` or `path`")]
enum BuildResult {
    Built { outputs: BTreeMap<String, StorePath> },
    Named { path: StorePath },
    Bare(StorePath),
}

pub fn read_build_results(json: Value) -> Result<Environment> {
    const KIND: &str = "a list, as `nix build --json` prints";
    let mut environment = Environment::default();
    for result in typed::<Vec<BuildResult>>(KIND, json)? {
        match result {
            BuildResult::Built { outputs } => {
                environment.add_packages(KIND, "", outputs.into_values())
            }
            BuildResult::Named { path } | BuildResult::Bare(path) => {
                environment.add_packages(KIND, "", [path])
            }
        }?;
    }
    if environment.packages.is_empty() {
        return Err(EnvironmentError::Invalid(KIND, "it names no store path".into()));
    }
    Ok(environment)
}

#[derive(Deserialize)]
struct Element {
    #[serde(rename = "storePaths")]
    paths: Vec<StorePath>,
    active: Option<bool>,
    priority: Option<i64>,
}

pub fn read_profile(mut json: Value) -> Result<Environment> {
    const KIND: &str = "a Nix profile's manifest";
    check_version(KIND, &json["version"], &[1, 2, 3])?;
    // Version 3 has its elements by name, and the earlier ones in a list.
    let mut elements: Vec<Element> = match json["elements"].take() {
        named @ Value::Object(_) => {
            typed::<BTreeMap<String, _>>(KIND, named)?.into_values().collect()
        }
        listed => typed(KIND, listed)?,
    };
    elements.retain(|element| element.active != Some(false));
    elements.sort_by_key(|element| element.priority.unwrap_or(DEFAULT_PRIORITY));
    let mut environment = Environment::default();
    environment.add_packages(KIND, "", elements.into_iter().flat_map(|element| element.paths))?;
    Ok(environment)
}
