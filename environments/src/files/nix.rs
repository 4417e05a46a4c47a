//! The JSON that Nix's own commands write.

use std::collections::BTreeMap;

use narfs_types::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::{EnvironmentError, Result, check_count, check_version, typed};
use crate::{Environment, Hook};

/// These describe the build's sandbox or its shell, and `nix develop` leaves them out too.
const OF_THE_BUILD: [&str; 21] = [
    "BASHOPTS",
    "HOME",
    "NIX_BUILD_TOP",
    "NIX_ENFORCE_PURITY",
    "NIX_LOG_FD",
    "NIX_REMOTE",
    "NIX_SSL_CERT_FILE",
    "OLDPWD",
    "PPID",
    "PWD",
    "SHELL",
    "SHELLOPTS",
    "SHLVL",
    "SSL_CERT_FILE",
    "TEMP",
    "TEMPDIR",
    "TERM",
    "TMP",
    "TMPDIR",
    "TZ",
    "UID",
];
const DEFAULT_PRIORITY: i64 = 5;

#[derive(Deserialize)]
struct DevelopmentShell {
    variables: BTreeMap<String, Variable>,
    #[serde(default, rename = "bashFunctions")]
    functions: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Variable {
    #[serde(rename = "type")]
    kind: String,
    /// An array has a list here, and cannot be exported.
    #[serde(default)]
    value: Value,
}

pub fn read_development_shell(json: Value) -> Result<Environment> {
    const KIND: &str = "the output of `nix print-dev-env --json`";
    let DevelopmentShell { variables, functions } = typed(KIND, json)?;
    let code = variables.get("shellHook").and_then(|hook| hook.value.as_str());
    let code = code.filter(|code| !code.trim().is_empty()).map(str::to_owned);
    let mut environment = Environment {
        hooks: Vec::from_iter(code.map(|code| Hook { code, functions, prints_to_stderr: false })),
        ..Environment::default()
    };
    for (name, Variable { kind, value }) in variables {
        let Some(value) = value.as_str().filter(|_| kind == "exported") else { continue };
        let dirs = || value.split(':').filter(|dir| !dir.is_empty()).map(Into::into).collect();
        match name.as_str() {
            "PATH" => environment.program_dirs = dirs(),
            "XDG_DATA_DIRS" => environment.data_dirs = dirs(),
            // A shell that has the package `cacert` sets these to a file that does exist.
            "SSL_CERT_FILE" | "NIX_SSL_CERT_FILE" if StorePath::holding(value).is_some() => {
                environment.variables.insert(name, value.into());
            }
            _ if OF_THE_BUILD.contains(&name.as_str()) => {}
            _ => drop(environment.variables.insert(name, value.into())),
        }
    }
    check_count(KIND, environment.program_dirs.len())?;
    for path in environment.program_dirs.iter().filter_map(|dir| StorePath::holding(dir.to_str()?))
    {
        if !environment.packages.contains(&path) {
            environment.packages.push(path);
        }
    }
    Ok(environment)
}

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
            BuildResult::Built { outputs } => environment.add_packages(KIND, outputs.into_values()),
            BuildResult::Named { path } | BuildResult::Bare(path) => {
                environment.add_packages(KIND, [path])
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
    environment.add_packages(KIND, elements.into_iter().flat_map(|element| element.paths))?;
    Ok(environment)
}
