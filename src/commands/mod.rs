//! One module for each command, and `open`, which they share.

pub mod add;
pub mod cache;
pub mod config;
pub mod doctor;
pub mod export;
pub mod generate;
pub mod import;
pub mod mount;
pub mod nar;
pub mod open;
pub mod prefetch;
mod progress;
pub mod publish;
pub mod run;
pub mod serve;
pub mod status;
pub mod unmount;

use std::io::Write;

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

/// Unlike `println!`, this does not panic when the reader has gone.
fn print_line(line: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}

pub fn run(command: Command) -> anyhow::Result<()> {
    let result = match command {
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Prefetch(args) => block_on(prefetch::run(args)),
        Command::Serve(args) => block_on(serve::run(args)),
        Command::Import(flags) => block_on(import::run(flags)),
        Command::Export(args) => block_on(export::run(args)),
        Command::Add(args) => block_on(add::run(args)),
        Command::Run(args) => run::run(args),
        Command::Cache(command) => cache::run(command),
        Command::Doctor(flags) => doctor::run(&flags),
        Command::Publish(args) => block_on(publish::run(args)),
        Command::Generate(args) => generate::run(&args),
        Command::Config(command) => config::run(command),
        Command::Nar(command) => nar::run(command),
    };
    result.map_err(|error| match error.downcast_ref() {
        Some(narfs_cache::FetchError::Failed { .. }) => AlreadyLogged.into(),
        _ => error,
    })
}
