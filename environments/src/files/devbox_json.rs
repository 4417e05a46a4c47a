//! devbox.json, which says how the packages of a devbox.lock are used.

use std::collections::BTreeMap;
use std::path::Path;

use jsonc_parser::{CollectOptions, ParseOptions, ast};
use serde::Deserialize;
use serde_json::Value;

use super::{EnvironmentError, Result, typed};
use crate::hook::is_in_a_name;
use crate::{Environment, printable};

pub const FILE_NAME: &str = "devbox.json";
const KIND: &str = "a devbox.json";
/// This stands for the packages' folders while PATH is expanded. No variable can hold it.
const PACKAGES_ON_PATH: &str = "\0";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Config {
    /// Each with its name in the lock, in the order of PATH.
    #[serde(skip)]
    pub packages: Vec<(String, Options)>,
    pub env: BTreeMap<String, String>,
    pub env_from: String,
    pub include: Vec<String>,
    shell: Shell,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Options {
    version: String,
    platforms: Vec<String>,
    excluded_platforms: Vec<String>,
    pub outputs: Vec<String>,
    pub disable_plugin: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Shell {
    /// One text, or a list of lines.
    init_hook: Value,
}

impl Options {
    pub fn is_for(&self, system: &str) -> bool {
        let has = |list: &[String]| list.iter().any(|it| it == system);
        (self.platforms.is_empty() || has(&self.platforms)) && !has(&self.excluded_platforms)
    }
}

impl Config {
    pub fn parse(text: &str) -> Result<Self> {
        let invalid = |reason: &str| EnvironmentError::Invalid(KIND, printable(reason));
        let parsed =
            jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &ParseOptions::default());
        let Some(ast::Value::Object(mut root)) =
            parsed.map_err(|it| invalid(&it.to_string()))?.value
        else {
            return Err(invalid("it holds no object"));
        };
        root.properties.retain(|property| !matches!(property.value, ast::Value::NullKeyword(_)));
        // A map of serde_json would lose the order.
        let packages = match root.take("packages").map(|it| it.value) {
            Some(ast::Value::Object(map)) => map
                .properties
                .into_iter()
                .map(|it| package(it.name.as_str(), it.value.into()))
                .collect(),
            Some(list) => typed::<Option<Vec<String>>>(KIND, list.into()).map(|names| {
                names.into_iter().flatten().map(|it| (it, Options::default())).collect()
            }),
            None => Ok(Vec::new()),
        };
        Ok(Self { packages: packages?, ..typed(KIND, ast::Value::Object(root).into())? })
    }

    pub fn hook(&self) -> String {
        match &self.shell.init_hook {
            Value::Array(lines) => {
                Vec::from_iter(lines.iter().filter_map(Value::as_str)).join("\n")
            }
            text => text.as_str().unwrap_or_default().into(),
        }
    }

    /// Sets the variables of `env`, which may use the caller's and those that are set already.
    pub fn set_variables(&self, environment: &mut Environment, project: &Path) {
        let of_caller = |name: &str| std::env::var(name).unwrap_or_default();
        let dirs = environment.program_dirs.iter().map(|dir| dir.to_string_lossy().into_owned());
        let whole_path = Vec::from_iter(dirs.chain([of_caller("PATH")])).join(":");
        let earlier = environment.variables.clone();
        for (name, value) in &self.env {
            let value = expand(value, |used| match used {
                "PWD" => project.to_string_lossy().into(),
                "PATH" if name == "PATH" => PACKAGES_ON_PATH.into(),
                "PATH" => whole_path.clone(),
                _ => earlier.get(used).cloned().unwrap_or_else(|| of_caller(used)),
            });
            if name != "PATH" {
                environment.variables.insert(name.clone(), value);
                continue;
            }
            let (before, after) = value.split_once(PACKAGES_ON_PATH).unwrap_or((&value, ""));
            // Devbox too drops a folder that is not absolute.
            let dirs = |list| std::env::split_paths(list).filter(|dir| dir.is_absolute());
            environment.program_dirs.splice(..0, dirs(before));
            environment.last_dirs.extend(dirs(after));
        }
    }
}

fn package(name: &str, value: Value) -> Result<(String, Options)> {
    let options = match value {
        Value::String(version) => Options { version, ..Options::default() },
        other => typed(KIND, other)?,
    };
    let name = if options.version.is_empty() {
        name.into()
    } else {
        format!("{name}@{}", options.version)
    };
    Ok((name, options))
}

/// Replaces `$NAME` and `${NAME}`. Devbox runs no shell on these values.
fn expand(mut text: &str, value_of: impl Fn(&str) -> String) -> String {
    let mut expanded = String::new();
    while let Some((before, rest)) = text.split_once('$') {
        let braced = rest.strip_prefix('{').and_then(|it| it.split_once('}'));
        let (name, after) = braced.unwrap_or_else(|| {
            rest.split_at(rest.find(|it| !is_in_a_name(it)).unwrap_or(rest.len()))
        });
        expanded += before;
        expanded += &if name.is_empty() { "$".into() } else { value_of(name) };
        text = after;
    }
    expanded + text
}
