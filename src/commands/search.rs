use std::io::{self, BufWriter, Write};

use anyhow::{Result, anyhow, ensure};
use narfs_environments::internal::{Indexes, Release, VersionFile};
use narfs_environments::{Package, current_system};
use serde_json::json;

use crate::flags::StoreFlags;
use crate::packages::LoadedIndexes;

const COMMANDS_SHOWN: usize = 6;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A part of a package's attribute, or of one of its commands; ATTRIBUTE@ lists all its versions
    word: String,
    /// Print JSON, with every command and the store path
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (settings, system) = (args.store.settings()?, current_system());
    let indexes = LoadedIndexes::new(&settings, &system);
    let (word, wants_all) =
        args.word.split_once('@').map_or((&*args.word, false), |it| (it.0, true));
    let (index, releases) = (indexes.packages(), releases(&indexes, word, wants_all));
    if let Err(cause) = &index {
        ensure!(!releases.is_empty(), anyhow!(cause.clone()));
        tracing::warn!("searching without {cause}");
    }
    let mut found = index.as_ref().map(|index| index.search(word)).unwrap_or_default();
    found.retain(|package| !wants_all || package.attribute == word);
    let (versions, mut out) = (
        Vec::from_iter(releases.iter().map(|it| &*it.version)),
        BufWriter::new(io::stdout().lock()),
    );
    if args.json {
        let describe = |package: &Package<'_>| {
            json!({
                "name": package.name(), "attribute": package.attribute, "output": package.output,
                "version": package.version(), "path": package.path(),
                "commands": Vec::from_iter(package.commands()),
                "versions": if package.attribute == word { &versions[..] } else { &[] },
            })
        };
        let only_by_version =
            releases.first().filter(|_| found.iter().all(|it| it.attribute != word)).map(|it| {
                json!({
                    "name": word, "attribute": word, "output": "out", "version": it.version,
                    "path": it.path, "commands": [], "versions": versions,
                })
            });
        let all = Vec::from_iter(only_by_version.into_iter().chain(found.iter().map(describe)));
        writeln!(out, "{}", serde_json::to_string_pretty(&all)?)?;
        return Ok(out.flush()?);
    }
    ensure!(
        !found.is_empty() || !versions.is_empty(),
        "no package or command has {word:?} in its name"
    );
    let width = found.iter().map(|package| package.name().len()).max().unwrap_or(0).min(40);
    let version_width = found.iter().map(|it| it.version().len()).max().unwrap_or(0).min(24);
    for package in found {
        let mut commands = Vec::from_iter(package.commands());
        commands.sort_by_key(|command| !command.contains(word));
        let more = match commands.len().saturating_sub(COMMANDS_SHOWN) {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        commands.truncate(COMMANDS_SHOWN);
        let (name, version) = (package.name(), package.version());
        writeln!(out, "{name:width$}  {version:version_width$}  {}{more}", commands.join(" "))?;
    }
    if !versions.is_empty() {
        let more = if wants_all {
            String::new()
        } else {
            format!("; `narfs search {word}@` lists past ones")
        };
        writeln!(out, "versions for {word}@VERSION: {}{more}", versions.join(" "))?;
    }
    Ok(out.flush()?)
}

/// The versions of an attribute, the newest first. The file of past ones is large, so it must be asked for.
fn releases(indexes: &LoadedIndexes<'_>, attribute: &str, wants_all: bool) -> Vec<Release> {
    let files = [VersionFile::Current].into_iter().chain(wants_all.then_some(VersionFile::Past));
    let mut all = Vec::<Release>::new();
    for table in files.filter_map(|file| indexes.versions(file, !wants_all)) {
        match table.and_then(|table| table.releases(attribute)) {
            Ok(mut releases) => {
                releases.retain(|release| all.iter().all(|it| it.version != release.version));
                all.append(&mut releases);
            }
            Err(cause) => tracing::warn!("searching without {cause}"),
        }
    }
    all
}
