//! Hints for what the user may have meant, or can do next.

use std::ffi::OsString;

use anyhow::{Result, anyhow};
use narfs_cache::FetchError;
use narfs_config::Settings;
use narfs_environments::{Environment, current_system};
use narfs_types::StorePath;

use crate::exit::Usage;
use crate::flags::PackageFlags;
use crate::packages::package_index;

/// One package of a file that no source has, as an unfree one, need not stop all work.
pub fn of_absent_package(
    error: anyhow::Error,
    flags: &PackageFlags,
    environment: &Environment,
) -> anyhow::Error {
    let text = format!("{error:#}");
    let is_absent =
        |path: &&StorePath| text.contains(&FetchError::NotFound(path.to_string()).to_string());
    match environment.packages().iter().find(is_absent).filter(|_| flags.files().next().is_some()) {
        Some(path) => anyhow!(
            "{text}; public caches have no unfree packages, and `--without {}` goes on without this one",
            environment.label_of(path)
        ),
        None => error,
    }
}

/// `narfs run -p jq sqlite3 -- jq` names one package, and runs the host's sqlite3.
///
/// Refuses a command that is surely a list of packages, and warns of one that may be.
pub fn check_for_stray_names(
    flags: &PackageFlags,
    words: &[OsString],
    environment: &Environment,
    settings: &Settings,
) -> Result<()> {
    let follows_dashes = std::env::args_os().rev().nth(words.len()).is_some_and(|it| it == "--");
    let Some(dashes) = words.iter().position(|word| word == "--") else { return Ok(()) };
    let names = Vec::from_iter(words[..dashes].iter().map(|name| name.to_string_lossy()));
    let is_provided = |name: &str| environment.commands().values().flatten().any(|it| it == name);
    let (Some(first), Some(command)) = (names.first(), words.get(dashes + 1)) else {
        return Ok(());
    };
    if follows_dashes
        || environment.commands().is_empty()
        || flags.packages.is_empty()
        || is_provided(first)
    {
        return Ok(());
    }
    let Ok(index) = package_index(settings, &current_system()) else { return Ok(()) };
    let Ok(packages) = names.iter().map(|name| index.find(name)).collect::<Result<Vec<_>, _>>()
    else {
        return Ok(());
    };
    let all = flags.packages.iter().map(String::as_str).chain(names.iter().map(|it| &**it));
    let (meant, command) =
        (String::from_iter(all.map(|name| format!("-p {name} "))), command.to_string_lossy());
    let hint = format!("each package needs a -p of its own, as in `narfs run {meant}-- {command}`");
    if is_provided(&command)
        || packages.iter().any(|package| package.commands().any(|it| it == command))
    {
        return Err(Usage(format!("{hint}; to run {first} itself, put -- before it")).into());
    }
    eprintln!("narfs: running {first}; if that was meant as a package, {hint}");
    Ok(())
}
