//! Which package a name means, by both indexes.

use std::collections::BTreeMap;
use std::rc::Rc;

use narfs_types::StorePath;

use super::names::with_man_pages;
use super::{Package, PackageIndex, Release, VersionFile, VersionTable, version};
use crate::{Environment, printable};

const PYTHON_PACKAGES: &str = "python3Packages.";
const MAX_VERSIONS_SHOWN: usize = 12;

/// The indexes of one system. Each is to be loaded only when it is asked for.
pub trait Indexes {
    /// The package index, or why there is none.
    fn packages(&self) -> Result<Rc<PackageIndex>, String>;
    /// A file of the version index. `None` if the user has no such index.
    fn versions(
        &self,
        file: VersionFile,
        is_optional: bool,
    ) -> Option<Result<Rc<VersionTable>, String>>;
}

/// What a name stands for.
#[derive(Debug)]
pub struct Resolved {
    /// It has yet to be [completed](Environment::pending).
    pub environment: Environment,
    /// The package, if the name is only that of one of its commands.
    pub picked: Option<String>,
    /// Why an index that might have known better was not asked.
    pub warning: Option<String>,
}

/// Tries a name as an attribute of the package index, as one of the version index, and as a command.
pub fn resolve(indexes: &dyn Indexes, name: &str) -> Result<Resolved, String> {
    let found = |mut environment: Environment, picked, warning| {
        environment.label_all(name);
        Ok(Resolved { environment, picked, warning })
    };
    if let Some((attribute, wanted)) = name.split_once('@') {
        return found(at_version(indexes, attribute, wanted)?, None, None);
    }
    let packages = indexes.packages();
    if let Ok(index) = &packages
        && let Some((package, outputs)) =
            index.attribute(name).or_else(|| of_python(indexes, index, name))
    {
        return found(of_package(package, &outputs, name), None, None);
    }
    let current = indexes.versions(VersionFile::Current, true);
    let current = current.map(|table| table.and_then(|table| releases(&table, name)));
    let warning = match current {
        Some(Ok((releases, output))) if !releases.is_empty() => {
            return found(of_release(indexes, name, &releases[0], output)?, None, packages.err());
        }
        Some(Err(cause)) => Some(cause),
        _ => None,
    };
    let index = packages?;
    let package = index.command(name).map_err(|error| match &warning {
        Some(cause) => format!("{error} (narfs could not ask {cause})"),
        None if name.starts_with(PYTHON_PACKAGES) => format!(
            "{error} (only nix-index's full database has Python packages with no command; name it with --package-index)"
        ),
        None => error.to_string(),
    })?;
    let picked = if package.is_top_level { package.name() } else { package.base_name.into() };
    found(of_package(package, &index.outputs(package.attribute), name), Some(picked), warning)
}

/// The package index has each Python package under just one name, which has Python's version.
fn of_python<'a>(
    indexes: &dyn Indexes,
    index: &'a PackageIndex,
    name: &str,
) -> Option<(Package<'a>, Vec<Package<'a>>)> {
    let module = name.strip_prefix(PYTHON_PACKAGES)?;
    let version = index.attribute("python3").map(|it| it.0.version().to_owned()).or_else(|| {
        let table = indexes.versions(VersionFile::Current, true)?.ok()?;
        Some(table.releases("python3").ok()?.into_iter().next()?.version)
    })?;
    let digits = String::from_iter(version.split('.').take(2));
    index.attribute(&format!("python{digits}Packages.{module}"))
}

fn of_package(package: Package<'_>, outputs: &[Package<'_>], typed: &str) -> Environment {
    let has_typed = |it: &Package<'_>| it.commands().any(|command| command == typed);
    let sibling = (!has_typed(&package)).then(|| outputs.iter().copied().find(has_typed)).flatten();
    let mut environment = Environment::default();
    // The sibling goes first, since `x` runs a command of the first path.
    for output in sibling.iter().chain([&package]) {
        let Some(path) = output.path() else { continue };
        environment.add_commands(&path, output.commands().map(Into::into).collect());
        environment.add_named(path);
    }
    environment.pending.followed = environment.packages.clone();
    with_man_pages(package, outputs).into_iter().for_each(|path| environment.add_package(path));
    let is_module = typed.starts_with("python3") && typed.contains("Packages.");
    if is_module || is_for_linking(package.output) {
        environment.pending.libraries.extend(package.path());
    } else if environment.commands.is_empty() {
        let outputs = outputs.iter().copied().filter(|it| is_for_linking(it.output));
        environment
            .pending
            .libraries
            .extend([package].into_iter().chain(outputs).flat_map(|it| it.path()));
    }
    environment
}

fn is_for_linking(output: &str) -> bool {
    ["dev", "lib"].contains(&output)
}

/// The releases of `ATTRIBUTE` or `ATTRIBUTE.OUTPUT`, and that output.
fn releases<'a>(
    table: &VersionTable,
    name: &'a str,
) -> Result<(Vec<Release>, Option<&'a str>), String> {
    match (table.releases(name)?, name.rsplit_once('.')) {
        (none, Some((attribute, output))) if none.is_empty() => {
            Ok((table.releases(attribute)?, Some(output)))
        }
        (releases, _) => Ok((releases, None)),
    }
}

fn at_version(indexes: &dyn Indexes, name: &str, wanted: &str) -> Result<Environment, String> {
    let shown = printable(&format!("{name}@{wanted}"));
    if !wanted.contains(char::is_alphanumeric) {
        return Err(format!("{shown} has no version after its @"));
    }
    let (mut known, mut failure) = (Vec::new(), None);
    for file in [VersionFile::Current, VersionFile::Past] {
        let table = indexes.versions(file, false).ok_or_else(|| {
            format!("{shown} needs a version index; since you have named a package index, name one with --version-index")
        })?;
        match table.and_then(|table| releases(&table, name)) {
            Ok((releases, output)) => {
                let fits =
                    |it: &&Release| wanted == "latest" || version::matches(&it.version, wanted);
                match (releases.iter().find(fits), &failure) {
                    // The file that has failed may have a newer one that fits too.
                    (Some(release), Some(_)) if release.version != wanted => {}
                    (Some(release), _) => return of_release(indexes, name, release, output),
                    (None, _) => known.extend(releases.into_iter().map(|it| it.version)),
                }
            }
            Err(cause) => failure = failure.or(Some(cause)),
        }
    }
    known.dedup();
    let more = if known.len() > MAX_VERSIONS_SHOWN { ", and more" } else { "" };
    known.truncate(MAX_VERSIONS_SHOWN);
    Err(match failure {
        Some(cause) => format!("{shown}: {cause}"),
        None if known.is_empty() => format!(
            "{shown}: the version index has no such attribute; it has no commands' names, and no unfree packages"
        ),
        None => format!("{shown}: there is no such version, but {}{more}", known.join(", ")),
    })
}

fn of_release(
    indexes: &dyn Indexes,
    name: &str,
    release: &Release,
    output: Option<&str>,
) -> Result<Environment, String> {
    // Without the other outputs, a package could lack its commands, and the host's would run.
    let table = indexes.versions(VersionFile::Outputs, false).ok_or("there is no version index")?;
    let outputs = table?.outputs(&release.path)?;
    let mut environment = Environment::default();
    if let Some(output) = output {
        let path = outputs.get(output).ok_or_else(|| {
            let all = Vec::from_iter(outputs.keys().map(String::as_str)).join(", ");
            format!("{} names no output; {} has {all}", printable(name), release.path.name())
        })?;
        environment.add_named(path.clone());
        environment.pending.followed.push(path.clone());
        match is_for_linking(output) {
            true => environment.pending.libraries.push(path.clone()),
            false => environment.pending.unknown.push((path.clone(), Vec::new())),
        }
        return Ok(environment);
    }
    let programs = outputs_with_commands(indexes, name, &outputs);
    programs.iter().for_each(|path| environment.add_named(path.clone()));
    let linked = outputs.iter().filter(|(output, _)| is_for_linking(output));
    environment
        .pending
        .unknown
        .push((programs[0].clone(), linked.map(|it| it.1.clone()).collect()));
    environment.pending.followed = programs;
    if let Some(man) = outputs.get("man") {
        environment.add_package(man.clone());
        environment.pending.optional.push(man.clone());
    }
    Ok(environment)
}

/// `bin` and `out`, after the output that has the typed command in today's version.
fn outputs_with_commands(
    indexes: &dyn Indexes,
    typed: &str,
    outputs: &BTreeMap<String, StorePath>,
) -> Vec<StorePath> {
    let usual = ["out", "bin", "dev", "lib", "man", "doc", "debug", "info", "static"];
    let has_others = outputs.keys().any(|output| !usual.contains(&&**output));
    let index = has_others.then(|| indexes.packages().ok()).flatten();
    let today = index.as_ref().and_then(|index| {
        index.outputs(typed).into_iter().find(|it| it.commands().any(|command| command == typed))
    });
    let names = today.map(|it| it.output).into_iter().chain(["bin", "out"]);
    names.filter_map(|output| outputs.get(output).cloned()).collect()
}
