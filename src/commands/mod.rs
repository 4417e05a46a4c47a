//! One module for each command, and `open`, which they share.

pub mod config;
pub mod mount;
pub mod nar;
mod open;
pub mod prefetch;
mod progress;
pub mod status;
pub mod unmount;
mod worker;

use crate::cli::Command;
use crate::process::block_on;

/// Wrong usage that clap cannot see. The exit code is 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// A failure that the user has been told of.
#[derive(Debug, thiserror::Error)]
#[error("see the errors above")]
pub struct AlreadyLogged;

pub fn run(command: Command) -> anyhow::Result<()> {
    let result = match command {
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Prefetch(args) => block_on(prefetch::run(args)),
        Command::Config(command) => config::run(command),
        Command::Nar(command) => nar::run(command),
    };
    result.map_err(|error| match error.downcast_ref() {
        Some(narfs_cache::FetchError::Failed { .. }) => AlreadyLogged.into(),
        _ => error,
    })
}
