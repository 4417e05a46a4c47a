//! Running Nix on an overlay of narfs's own.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use narfs_config::{Overrides, Settings};
use narfs_environments::{Environment, current_system};
use narfs_types::StorePath;
use serde::{Deserialize, Serialize};

use super::{Evaluated, built};
use crate::process::{self, Role};

/// The hidden command that carries out a [`NixRun`].
pub const COMMAND: &str = "run-nix";
/// The first Nix that has the store `local-overlay`.
const OLDEST: (u32, u32) = (2, 22);

/// It is passed in a file, since settings may hold secrets.
#[derive(Serialize, Deserialize)]
pub struct NixRun {
    pub settings: Overrides,
    pub overlay: PathBuf,
    /// Without it, the package `nix` is used.
    pub program: Option<PathBuf>,
}

pub fn evaluate(name: &str, settings: &Settings) -> Result<Evaluated> {
    let (reference, attribute) = name.split_once('#').unwrap_or((name, ""));
    let reference = if reference.is_empty() { "." } else { reference };
    let (work, overlay) =
        (tempfile::tempdir_in(settings.flakes_dir())?, settings.flakes_dir().join("overlay"));
    let (run, profile) = (work.path().join("run"), work.path().join("profile"));
    let described =
        NixRun { settings: settings.overrides(), overlay: overlay.clone(), program: of_the_host() };
    std::fs::write(&run, serde_json::to_vec(&described)?)?;
    eprintln!("narfs: evaluating {} with Nix", narfs_config::redact(name));

    let is_shell = attribute.is_empty() || attribute.starts_with("devShells.") || {
        let shells = format!("{reference}#devShells.{}", current_system());
        let names =
            nix(&run, &["eval", "--json", "--apply", "builtins.attrNames"], &shells, Stdio::null());
        let names = names.ok().and_then(|it| serde_json::from_str::<Vec<String>>(&it).ok());
        names.is_some_and(|names| names.iter().any(|it| it == attribute))
    };
    let target =
        if attribute.is_empty() { reference.into() } else { format!("{reference}#{attribute}") };
    let (evaluated, roots) = if is_shell {
        let words = ["print-dev-env", "--json", "--profile", &profile.to_string_lossy()];
        let json = nix(&run, &words, &target, Stdio::inherit())?;
        let path = target_of(&profile).context("Nix has left no profile")?;
        (Evaluated::Shell { path: path.clone(), json }, vec![path])
    } else {
        let json = nix(&run, &["build", "--json", "--no-link"], &target, Stdio::inherit())?;
        let outputs = Environment::parse(&json, &current_system())?.packages().to_vec();
        (Evaluated::Package { json }, outputs)
    };
    built::keep(&overlay, roots, settings).context("cannot keep what Nix has built")?;
    Ok(evaluated)
}

fn nix(run: &Path, words: &[&str], target: &str, errors: Stdio) -> Result<String> {
    let mut command = process::narfs(Role::Command);
    command.args([COMMAND.as_ref(), "--".as_ref(), run.as_os_str()]);
    command
        .args(["--extra-experimental-features", "nix-command flakes"])
        .args(words)
        .args(["--", target]);
    let output = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors).output()?;
    ensure!(output.status.success(), "Nix has not evaluated it");
    Ok(String::from_utf8(output.stdout)?)
}

/// A profile links to one generation, and that to its store path.
fn target_of(profile: &Path) -> Option<StorePath> {
    profile.with_file_name(profile.read_link().ok()?).read_link().ok()?.to_str()?.parse().ok()
}

fn of_the_host() -> Option<PathBuf> {
    let path: OsString = process::path_for_sources(|dir| dir.is_relative())?;
    let program =
        std::env::split_paths(&path).map(|dir| dir.join("nix")).find(|it| it.is_file())?;
    let output = Command::new(&program).arg("--version").stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let mut numbers =
        text.lines().next()?.rsplit(' ').next()?.split('.').map(|it| it.parse::<u32>().ok());
    (numbers.next()?.zip(numbers.next()?)? >= OLDEST).then_some(program)
}
