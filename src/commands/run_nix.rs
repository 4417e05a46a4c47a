//! The run in which Nix evaluates a flake.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use narfs_config::Backend;

use super::run::{self, Job, Launch};
use crate::packages::flakes::NixRun;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file that describes the run
    file: PathBuf,
    /// Nix's arguments
    words: Vec<OsString>,
}

pub fn run(Args { file, mut words }: Args) -> Result<()> {
    let NixRun { mut settings, overlay, program } = serde_json::from_slice(&std::fs::read(file)?)?;
    // Only FUSE has overlays, whichever backend the job itself is to have.
    settings.backend = Some(Backend::Fuse);
    let mut flags = Launch { settings, overlay: Some(overlay), ..Launch::default() }.into_flags();
    words.insert(0, program.clone().unwrap_or("nix".into()).into());
    let job = Job::new(words);
    flags.packages.packages.extend(program.is_none().then(|| "nix".into()));
    run::start(&flags, |_, _| Ok(if program.is_some() { job } else { job.of_a_package() }))
}
