//! A devbox.lock, with the devbox.json beside it.

use std::collections::BTreeMap;

use narfs_types::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::devbox_json::{self, Config, Options};
use super::{Context, EnvironmentError, Result, check_version, parse_json, read_text, typed};
use crate::hook::mentions;
use crate::{Environment, Hook};

const KIND: &str = "a devbox.lock";
const TREE_VARIABLE: &str = "DEVBOX_PACKAGES_DIR";

#[derive(Deserialize)]
struct File {
    /// Devbox writes them sorted by name.
    #[serde(default)]
    packages: BTreeMap<String, Package>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Package {
    plugin_version: Option<String>,
    /// A flake reference, with the attribute after its `#`.
    resolved: String,
    version: String,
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
    #[serde(default)]
    name: String,
    path: StorePath,
    #[serde(default)]
    default: bool,
}

/// The user has named the lock, and so has not asked for the hook.
pub fn read_lock(json: Value, context: &Context<'_>) -> Result<Environment> {
    let beside = context.dir().join(devbox_json::FILE_NAME);
    let is_its_own =
        context.file.is_some_and(|file| file.ends_with("devbox.lock")) && beside.exists();
    let config = is_its_own.then(|| read_text(&beside).and_then(|text| Config::parse(&text)));
    let mut environment = read(json, config.as_ref().and_then(|it| it.as_ref().ok()), "", context)?;
    let reason = "code runs only if you name devbox.json itself";
    environment.drop_hooks(reason);
    match config {
        Some(Ok(config)) if !config.hook().trim().is_empty() => {
            environment.leave_out("init_hook", reason)
        }
        Some(Err(error)) => environment.leave_out(devbox_json::FILE_NAME, &error.to_string()),
        _ => {}
    }
    Ok(environment)
}

pub fn read_config(text: &str, context: &Context<'_>) -> Result<Environment> {
    let config = Config::parse(text)?;
    let json = read_text(&context.dir().join("devbox.lock")).and_then(|text| parse_json(&text));
    let json = json.map_err(|error| of_other_file("devbox.lock", &error))?;
    read(json, Some(&config), &config.hook(), context)
}

fn of_other_file(name: &str, error: &EnvironmentError) -> EnvironmentError {
    EnvironmentError::Unreadable(format!("the {name} beside it: {error}"))
}

fn read(
    json: Value,
    config: Option<&Config>,
    hook: &str,
    context: &Context<'_>,
) -> Result<Environment> {
    check_version(KIND, &json["lockfile_version"], &[1])?;
    let (File { mut packages }, mut environment) = (typed(KIND, json)?, Environment::default());
    let Some(config) = config else {
        // The entry for nixpkgs itself is no package.
        packages.retain(|name, _| {
            !name.to_lowercase().starts_with("github:nixos/nixpkgs") || name.contains('#')
        });
        for (name, package) in packages {
            add(&mut environment, &name, package, &Options::default(), context)?;
        }
        return Ok(environment);
    };
    for (name, options) in config.packages.iter().filter(|(_, it)| it.is_for(context.system)) {
        match packages.remove(name) {
            Some(package) => add(&mut environment, name, package, options, context)?,
            None => environment.leave_out(name, "devbox.lock lacks it; run `devbox install`"),
        }
    }
    let has = |name| environment.packages.iter().any(|it| it.name_without_version().0 == name);
    if !environment.packages.is_empty() && !has("gnumake") && !has("gcc-wrapper") {
        environment
            .leave_out("devbox's own make, gcc and coreutils", "the lock does not name them");
    }
    for other in config.include.iter().chain([&config.env_from]).filter(|it| !it.is_empty()) {
        environment.leave_out(other, "only devbox can load it");
    }
    let project = context.dir();
    let mut dirs = vec![
        ("DEVBOX_PROJECT_ROOT", project.clone()),
        ("DEVBOX_CONFIG_DIR", project.join("devbox.d")),
    ];
    if config.env.values().map(String::as_str).chain([hook]).any(|it| mentions(it, TREE_VARIABLE)) {
        dirs.push((TREE_VARIABLE, environment.merge_packages(context, true)));
    }
    environment
        .variables
        .extend(dirs.iter().map(|(name, dir)| ((*name).into(), dir.to_string_lossy().into())));
    config.set_variables(&mut environment, &project);
    if !hook.trim().is_empty() {
        environment.hooks.push(Hook { code: hook.into(), dir: Some(project), ..Hook::default() });
    }
    Ok(environment)
}

fn add(
    environment: &mut Environment,
    name: &str,
    mut package: Package,
    options: &Options,
    context: &Context<'_>,
) -> Result<()> {
    if package.systems.is_empty() {
        match package.by_version(name, context) {
            Ok(mut found) => {
                found.label_all(name);
                environment.append(found);
            }
            Err(reason) => {
                environment.pathless.push(name.into());
                environment.leave_out(name, &reason);
            }
        }
        return Ok(());
    }
    let Some(build) = package.systems.remove(context.system) else {
        environment.leave_out_for_system(name, context.system);
        return Ok(());
    };
    for lacking in options.outputs.iter().filter(|it| build.output(it).is_none()) {
        environment
            .leave_out(&format!("the output {lacking} of {name}"), "the lock does not have it");
    }
    if package.plugin_version.is_some() && !options.disable_plugin {
        environment.leave_out(&format!("the plugin of {name}"), "only devbox can run it");
    }
    let selected = Vec::from_iter(options.outputs.iter().filter_map(|it| build.output(it)));
    if options.outputs.iter().any(|it| it == "dev") {
        environment.pending.possible_libraries.extend(selected.clone());
    }
    let paths = if selected.is_empty() { build.default_paths() } else { selected };
    if paths.is_empty() {
        environment.leave_out_for_system(name, context.system);
    }
    environment.add_packages(KIND, name, paths)
}

impl Package {
    /// Older versions of devbox lock a package with no store path.
    fn by_version(
        &self,
        name: &str,
        context: &Context<'_>,
    ) -> std::result::Result<Environment, String> {
        let attribute = self.resolved.split_once('#').filter(|_| !name.contains([':', '#']));
        match attribute {
            None => Err("it is a flake or a plugin, with no store path".into()),
            Some(_) if self.version.is_empty() => {
                Err("the lock has neither its store path nor its version; run `devbox update`"
                    .into())
            }
            Some((_, attribute)) => context
                .lookups
                .resolve(&format!("{attribute}@{}", self.version))
                .map_err(|cause| format!("the lock has no store path for it, and {cause}")),
        }
    }
}

impl Build {
    fn output(&self, name: &str) -> Option<StorePath> {
        self.outputs.iter().find(|output| output.name == name).map(|output| output.path.clone())
    }

    fn default_paths(self) -> Vec<StorePath> {
        let first = self.outputs.first().map(|output| output.path.clone());
        let defaults = self.outputs.into_iter().filter(|output| output.default);
        let defaults = Vec::from_iter(defaults.map(|output| output.path));
        if defaults.is_empty() { Vec::from_iter(self.store_path.or(first)) } else { defaults }
    }
}
