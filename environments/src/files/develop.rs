//! The output of `nix print-dev-env --json`, applied as `nix develop` applies it.

use std::collections::{BTreeMap, BTreeSet};

use narfs_types::{STORE_DIR, StorePath};
use serde::Deserialize;
use serde_json::Value;

use super::{Context, EnvironmentError, Result, check_count, typed};
use crate::hook::{is_name, quoted};
use crate::{Environment, Hook, printable};

const KIND: &str = "the output of `nix print-dev-env --json`";
/// These describe the build's sandbox or its shell, and `nix develop` leaves them out too.
const OF_THE_BUILD: [&str; 23] = [
    "BASHOPTS",
    "HOME",
    "NIX_ATTRS_JSON_FILE",
    "NIX_ATTRS_SH_FILE",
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
/// Bash keeps these itself, and would run the text of a prompt or of a number as code.
const OF_BASH: [&str; 16] = [
    "EUID",
    "GROUPS",
    "HISTCMD",
    "IFS",
    "LINENO",
    "MAILCHECK",
    "OPTIND",
    "PROMPT_COMMAND",
    "PS0",
    "PS1",
    "PS2",
    "PS3",
    "PS4",
    "RANDOM",
    "SECONDS",
    "SRANDOM",
];
const ATTRIBUTE_FILES: [(&str, &str); 2] =
    [("NIX_ATTRS_JSON_FILE", ".attrs.json"), ("NIX_ATTRS_SH_FILE", ".attrs.sh")];

#[derive(Deserialize)]
struct Shell {
    variables: BTreeMap<String, Variable>,
    #[serde(default, rename = "bashFunctions")]
    functions: BTreeMap<String, String>,
    #[serde(default, rename = "structuredAttrs")]
    attribute_files: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Variable {
    #[serde(rename = "type")]
    kind: String,
    /// An array has a list or a map here, and cannot be exported.
    #[serde(default)]
    value: Value,
}

pub fn read(mut json: Value, context: &Context<'_>) -> Result<Environment> {
    if let Some(other) =
        json["variables"]["system"]["value"].as_str().filter(|it| *it != context.system)
    {
        let reason =
            format!("it is for {}, and this machine is {}", printable(other), context.system);
        return Err(EnvironmentError::Invalid(KIND, reason));
    }
    // The shell's own outputs will never exist, and would end up in the RUNPATH of all that is linked.
    let outputs = own_outputs(&json["variables"]);
    let (dir, mut named) = (context.working_dir().join("outputs"), BTreeSet::new());
    for_each_text(&mut json, &mut |text| {
        for (name, path) in &outputs {
            *text = text.replace(path, &dir.join(name).to_string_lossy());
        }
        named.extend(store_paths_in(text));
    });
    let Shell { variables, functions, mut attribute_files } = typed(KIND, json)?;
    let code = variables.get("shellHook").and_then(|hook| hook.value.as_str());
    let mut hook = Hook { code: code.unwrap_or_default().into(), functions, ..Hook::default() };
    let mut environment = Environment::default();
    for (name, Variable { kind, value }) in variables {
        let Some(text) = value.as_str().filter(|_| kind == "exported") else {
            hook.assignments.extend(assignment(&name, &value));
            continue;
        };
        let dirs = || text.split(':').filter(|dir| !dir.is_empty()).map(Into::into).collect();
        match name.as_str() {
            "PATH" => environment.program_dirs = dirs(),
            "XDG_DATA_DIRS" => environment.data_dirs = dirs(),
            // A shell that has the package `cacert` sets these to a file that does exist.
            "SSL_CERT_FILE" | "NIX_SSL_CERT_FILE" if StorePath::holding(text).is_some() => {
                environment.variables.insert(name, text.into());
            }
            _ if OF_THE_BUILD.contains(&name.as_str()) => {}
            _ => drop(environment.variables.insert(name, text.into())),
        }
    }
    check_count(KIND, environment.program_dirs.len())?;
    for path in environment.program_dirs.iter().filter_map(|dir| StorePath::holding(dir.to_str()?))
    {
        if !environment.packages.contains(&path) {
            environment.packages.push(path);
        }
    }
    environment.mentioned = named.into_iter().collect();
    let files = ATTRIBUTE_FILES.iter().filter_map(|(variable, name)| {
        Some(((*variable).into(), (*name).into(), attribute_files.remove(*name)?))
    });
    environment.build_files = Some(files.collect());
    match hook.code.trim().is_empty() {
        true => environment.hooks_of_a_shell.push(hook),
        false => environment.hooks.push(hook),
    }
    Ok(environment)
}

/// With structured attributes `outputs` is a map, and otherwise it names variables.
fn own_outputs(variables: &Value) -> Vec<(String, String)> {
    let outputs = match &variables["outputs"]["value"] {
        Value::Object(map) => Vec::from_iter(map.iter().map(|(name, path)| (&**name, path))),
        Value::String(names) => {
            names.split_whitespace().map(|name| (name, &variables[name]["value"])).collect()
        }
        _ => Vec::new(),
    };
    let own = |(name, path): (&str, &Value)| {
        Some((name.into(), path.as_str()?.parse::<StorePath>().ok()?.to_string()))
    };
    outputs.into_iter().filter_map(own).collect()
}

fn for_each_text(json: &mut Value, visit: &mut impl FnMut(&mut String)) {
    match json {
        Value::String(text) => visit(text),
        Value::Array(items) => items.iter_mut().for_each(|it| for_each_text(it, visit)),
        Value::Object(map) => map.values_mut().for_each(|it| for_each_text(it, visit)),
        _ => {}
    }
}

fn store_paths_in(text: &str) -> impl Iterator<Item = StorePath> {
    let ends_it = |it: char| !it.is_ascii_alphanumeric() && !"+-._?=".contains(it);
    text.split(STORE_DIR).skip(1).filter_map(move |rest| {
        StorePath::from_base_name(rest.strip_prefix('/')?.split(ends_it).next()?).ok()
    })
}

/// The line that sets an array, or a variable that is not exported.
fn assignment(name: &str, value: &Value) -> Option<String> {
    let word = |value: &Value| quoted(value.as_str().unwrap_or_default());
    let is_of_bash = name.starts_with("BASH") || OF_BASH.contains(&name);
    (is_name(name) && !is_of_bash && !OF_THE_BUILD.contains(&name)).then_some(())?;
    Some(match value {
        Value::String(text) => format!("{name}={}\n", quoted(text)),
        Value::Array(items) => {
            format!("declare -a {name}=({})\n", Vec::from_iter(items.iter().map(word)).join(" "))
        }
        Value::Object(map) => {
            let pairs = map.iter().map(|(key, value)| format!("[{}]={}", quoted(key), word(value)));
            format!("declare -A {name}=({})\n", Vec::from_iter(pairs).join(" "))
        }
        _ => return None,
    })
}
