//! What a stand-in runs outside a run.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_guard::StandIns;

use super::run::{self, Job, Launch};
use crate::exit::CannotRun;

/// `narfs env` sets this to its stand-ins' folder, beside the environment's own variables.
pub const MARK: &str = "NARFS_ENV";
/// If these name a file that is not there, the host's own programs fail. So only a stand-in
/// sets them to a file in the store.
pub const NEED_THEIR_FILE: [&str; 10] = [
    "CURL_CA_BUNDLE",
    "GIT_SSL_CAINFO",
    "LD_PRELOAD",
    "LOCALE_ARCHIVE",
    "NIX_SSL_CERT_FILE",
    "NODE_EXTRA_CA_CERTS",
    "PYTHONHOME",
    "REQUESTS_CA_BUNDLE",
    "SSL_CERT_FILE",
    "TZDIR",
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The stand-ins' folder
    dir: PathBuf,
    /// The command and its arguments
    #[arg(required = true)]
    words: Vec<OsString>,
}

pub fn run(Args { dir, words }: Args) -> Result<()> {
    let name = words[0].clone();
    let start = || {
        let stand_ins = StandIns::open(&dir).with_context(|| dir.display().to_string())?;
        let mut launch: Launch = serde_json::from_slice(&stand_ins.job()?).with_context(|| {
            format!("{} is damaged; remove it, and run `narfs env` again", dir.display())
        })?;
        if std::env::var_os(MARK).is_some_and(|mark| mark == stand_ins.bin()) {
            let printed = std::env::vars_os()
                .filter(|(name, _)| !NEED_THEIR_FILE.iter().any(|it| name == it));
            launch.environment.keep_values_of(&printed.collect());
        }
        run::start(&launch.into_flags(), |_, _| Ok(Job::new(words).of_a_package()))
    };
    start().map_err(
        |error| if error.is::<CannotRun>() { error } else { error.context(CannotRun(name)) },
    )
}
