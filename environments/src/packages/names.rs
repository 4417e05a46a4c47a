//! Which package of the package index a name means.

use std::collections::BTreeSet;

use narfs_types::StorePath;

use super::{Package, PackageIndex};
use crate::printable;

const MAX_SHOWN: usize = 12;
const MAX_NEAR_MATCHES: usize = 5;

/// Why a name means no one package.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// No attribute and no command has this name. These are near.
    #[error("no package or command is named {0}; {hint}", hint = suggestion(.1))]
    Unknown(String, Vec<String>),
    /// These packages all have this command.
    #[error("several packages have the command {0}; name one of them: {list}", list = listed(.1))]
    Ambiguous(String, Vec<String>),
}

fn suggestion(near: &[String]) -> String {
    match near {
        [] => "`narfs search WORD` lists packages".into(),
        _ => format!("did you mean {}?", near.join(", ")),
    }
}

fn listed(names: &[String]) -> String {
    let more = if names.len() > MAX_SHOWN { ", and more; `narfs search` has all" } else { "" };
    names[..names.len().min(MAX_SHOWN)].join(", ") + more
}

impl PackageIndex {
    /// The paths that an attribute, or else a command, stands for: one output and its man pages.
    pub fn resolve(&self, name: &str) -> Result<Vec<StorePath>, NameError> {
        self.find(name).map(|package| self.paths_of(package))
    }

    /// The output that an attribute, or else a command, stands for.
    pub fn find(&self, name: &str) -> Result<Package<'_>, NameError> {
        self.attribute(name).map_or_else(|| self.command(name), |(package, _)| Ok(package))
    }

    /// The path of an output, and then that of its man pages.
    pub fn paths_of(&self, package: Package<'_>) -> Vec<StorePath> {
        with_man_pages(package, &self.outputs(package.attribute))
    }

    /// Each call scans the whole index.
    pub(super) fn outputs(&self, attribute: &str) -> Vec<Package<'_>> {
        self.of_attribute(attribute).filter(|it| it.is_top_level).collect()
    }

    /// The output that a name stands for, and all outputs of its attribute.
    pub(super) fn attribute(&self, name: &str) -> Option<(Package<'_>, Vec<Package<'_>>)> {
        let (rank, outputs) = (
            |it: &Package<'_>| (it.commands().next().is_none(), output_rank(it)),
            self.outputs(name),
        );
        outputs.iter().copied().min_by_key(rank).map(|package| (package, outputs)).or_else(|| {
            let (attribute, output) = name.rsplit_once('.')?;
            let outputs = self.outputs(attribute);
            Some((*outputs.iter().find(|package| package.output == output)?, outputs))
        })
    }

    pub(super) fn command(&self, name: &str) -> Result<Package<'_>, NameError> {
        let all = self.mentioning(name).filter(|it| it.commands().any(|command| command == name));
        let all = Vec::from_iter(all);
        if all.is_empty() {
            return Err(NameError::Unknown(printable(name), self.near_matches(name)));
        }
        evident_choice(name, all).map_err(|names| NameError::Ambiguous(name.into(), names))
    }

    fn near_matches(&self, name: &str) -> Vec<String> {
        let (name, mut near) = (name.to_lowercase(), BTreeSet::new());
        for package in self.mentioning("").filter(|package| package.is_top_level) {
            let names = package.commands().chain([package.attribute]);
            for other in names.filter(|other| other.len().abs_diff(name.len()) <= 2) {
                let distance = strsim::osa_distance(&name, &other.to_lowercase());
                near.extend(
                    (distance <= (name.len() / 3).clamp(1, 2)).then_some((distance, other)),
                );
            }
        }
        near.into_iter().take(MAX_NEAR_MATCHES).map(|(_, name)| name.to_owned()).collect()
    }

    /// The packages that have `word` in their attribute or a command, the closest first.
    pub fn search(&self, word: &str) -> Vec<Package<'_>> {
        let word = word.to_lowercase();
        let closeness = |name: &str| match name.to_lowercase() {
            name if name == word => Some(0),
            name if name.starts_with(&word) => Some(2),
            name => name.contains(&word).then_some(4),
        };
        let rank = |package: &Package<'_>| {
            let commands = package.commands().filter_map(|it| closeness(it).map(|rank| rank + 1));
            commands.chain(closeness(package.attribute)).min()
        };
        let found = self.mentioning("").filter(|it| it.is_top_level && it.output != "man");
        let mut found = Vec::from_iter(found.filter_map(|it| Some((rank(&it)?, it))));
        found.sort_by_key(|(rank, it)| (*rank, it.attribute.len(), it.attribute, output_rank(it)));
        found.into_iter().map(|(_, package)| package).collect()
    }
}

pub(super) fn with_man_pages(package: Package<'_>, outputs: &[Package<'_>]) -> Vec<StorePath> {
    let has_man_pages = package.is_top_level && package.name() == package.attribute;
    let man = outputs.iter().find(|it| has_man_pages && it.output == "man");
    [package.path(), man.and_then(Package::path)].into_iter().flatten().collect()
}

fn output_rank(package: &Package<'_>) -> usize {
    ["bin", "out"].iter().position(|output| package.output == *output).unwrap_or(2)
}

/// Narrows the packages that have a command down to one, or gives the names of those that are left.
fn evident_choice<'a>(
    command: &str,
    mut all: Vec<Package<'a>>,
) -> Result<Package<'a>, Vec<String>> {
    all.sort_by_key(|it| (!it.is_top_level, it.attribute.len(), it.attribute, output_rank(it)));
    // Several attributes may name one path.
    let mut paths = BTreeSet::new();
    all.retain(|package| paths.insert(package.base_name));
    let preferences: [&dyn Fn(&Package<'_>) -> bool; 3] = [
        &|package| package.is_top_level,
        &|package| package.name_and_version().0 == command,
        &|package| !package.attribute.contains('.'),
    ];
    for is_preferred in preferences {
        if all.iter().any(is_preferred) {
            all.retain(is_preferred);
        }
    }
    // `coreutils` is evident beside its variants `coreutils-full` and `coreutilsStatic`.
    let is_variant = |other: &Package<'_>| {
        let suffix = other.attribute.strip_prefix(all[0].attribute);
        all[0].is_top_level && suffix.is_some_and(|it| !it.starts_with(char::is_lowercase))
    };
    if all[1..].iter().all(is_variant) {
        return Ok(all[0]);
    }
    let name = |it: &Package<'_>| match it.is_top_level {
        true => it.name(),
        false => format!("--path {}", it.base_name),
    };
    Err(all.iter().map(name).collect())
}
