//! The shells and packages of flakes. Only Nix can evaluate one, so its answer is kept.

mod built;
mod files;
mod nix;

use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use narfs_config::Settings;
use narfs_environments::current_system;
use narfs_types::StorePath;
use serde::{Deserialize, Serialize};

pub use files::folder_of;
pub use nix::{COMMAND, NixRun};

use crate::digest::digest;
use crate::open;
use files::Files;

/// Nix too asks again after this long where a remote flake points to.
const REMOTE_LASTS: Duration = Duration::from_secs(60 * 60);

/// Each has the JSON that Nix has printed.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evaluated {
    Shell { path: StorePath, json: String },
    Package { json: String },
}

pub fn is_flake(name: &str) -> bool {
    name.contains('#')
}

/// The name for what `--flake` was given.
pub fn name_of(reference: &str) -> String {
    if is_flake(reference) { reference.into() } else { format!("{reference}#") }
}

/// Makes the source for what Nix is going to build. A mount has it only if it starts after this.
pub fn prepare(settings: &Settings) -> Result<()> {
    let dir = settings.flakes_dir();
    let make = || {
        if !dir.join("results").exists() {
            open::writable(open::without_sources(settings)?)?.side_folder("flakes")?;
            let create = |name| {
                std::fs::DirBuilder::new().recursive(true).mode(0o700).create(dir.join(name))
            };
            create("store")?;
            std::fs::write(dir.join("store/nix-cache-info"), "StoreDir: /nix/store\n")?;
            create("results")?;
        }
        ensure!(settings.has_built_paths(), "it is not yours alone");
        Ok(())
    };
    make().with_context(|| format!("cannot keep flakes in {}", dir.display()))
}

pub fn evaluate(name: &str, settings: &Settings) -> Result<Evaluated> {
    prepare(settings)?;
    // A relative reference means another flake in each folder.
    let (dir, is_absolute) = (folder_of(name), name.contains("://") || name.starts_with("github:"));
    let place = dir.clone().or_else(|| std::env::current_dir().ok().filter(|_| !is_absolute));
    let flake = (name, place.map(PathBuf::into_os_string), current_system());
    let result =
        |version: &str| settings.flakes_dir().join("results").join(digest((&flake, version)));
    let outcome = || {
        let Some(dir) = &dir else { return of_remote(name, &result(""), settings) };
        // Reading every file takes too long in a large project, so their times come first.
        let files = Files::of(dir, name)?;
        let by_times = result(&files.times());
        if let Some(kept) = read(&by_times) {
            return Ok(kept);
        }
        let before = files.contents()?;
        let evaluated =
            read(&result(&before.whole)).map_or_else(|| nix::evaluate(name, settings), Ok)?;
        // Nix may have written flake.lock. After any other change, the result may be of either state.
        let files = Files::of(dir, name)?;
        let (times, after) = (files.times(), files.contents()?);
        if after.without_lock == before.without_lock {
            [&after.whole, &times]
                .into_iter()
                .try_for_each(|version| write(&result(version), &evaluated))?;
        }
        anyhow::Ok(evaluated)
    };
    outcome().with_context(|| format!("the flake {}", narfs_config::redact(name)))
}

fn of_remote(name: &str, result: &Path, settings: &Settings) -> Result<Evaluated> {
    let age = result.metadata().and_then(|it| it.modified()).ok().and_then(|it| it.elapsed().ok());
    let is_commit = |word: &str| word.len() == 40 && word.chars().all(|it| it.is_ascii_hexdigit());
    let is_pinned = name.split(['/', '=', '&', '?', '#']).any(is_commit);
    let kept = match read(result) {
        Some(kept)
            if is_pinned || settings.is_offline() || age.is_some_and(|it| it < REMOTE_LASTS) =>
        {
            return Ok(kept);
        }
        kept => kept,
    };
    let evaluated = nix::evaluate(name, settings).or_else(|error| {
        kept.inspect(|_| tracing::warn!("using the earlier result for this flake, since {error:#}"))
            .ok_or(error)
    })?;
    write(result, &evaluated).map(|()| evaluated)
}

fn read(result: &Path) -> Option<Evaluated> {
    serde_json::from_slice(&std::fs::read(result).ok()?).ok()
}

fn write(result: &Path, evaluated: &Evaluated) -> Result<()> {
    crate::output::write_whole(result, |out| Ok(out.write_all(&serde_json::to_vec(evaluated)?)?))
}
