use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::commands::*;
use crate::flags::StoreFlags;
use crate::help::with_help;
use crate::logging::LogFlags;
use crate::process::block_on;
use crate::service::shared;

/// Use a Nix store without downloading it first
#[derive(Debug, Parser)]
#[command(name = "narfs", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub logging: LogFlags,
}

impl Cli {
    /// Parses a command line, or exits with its help or its error.
    pub fn of(words: Vec<OsString>) -> Self {
        let mut matches = with_help(Self::command()).get_matches_from(words);
        Self::from_arg_matches_mut(&mut matches).unwrap_or_else(|error| error.exit())
    }
}

// Only the flags of the command that runs are built, since a shim pays for each start. A doc
// comment on a struct of flags would then replace the description of its command.
#[derive(Debug, Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Start your shell with packages on PATH; needs neither root nor Nix
    Shell(shell::Args),
    /// Run one package's command
    X(x::Args),
    /// Print the variables that put packages on PATH, for a shell or an editor
    Env(env::Args),
    /// List the packages that have a word in their name or in a command
    Search(search::Args),
    /// Write the exact store paths of packages to a lock file, for --env
    Lock(lock::Args),
    /// Mount a store that fetches each path when it is first touched
    Mount(mount::Args),
    /// Remove a mount, or end the mounts that no run is using
    Unmount(unmount::Args),
    /// Show what a mount has fetched, how its sources are doing, and its latest errors
    Status(status::Args),
    /// Run a command with a lazy /nix/store; needs neither root nor Nix
    Run(run::Args),
    /// Fetch store paths into the cache folder now
    Prefetch(prefetch::Args),
    /// Write closures as plain files; needs neither FUSE nor root
    Unpack(unpack::Args),
    /// Write a bundle: one file with the bytes that a profile lists
    Bundle(bundle::Args),
    /// Be a cache server for a team, or answer Nix's daemon protocol
    Serve(serve::Args),
    /// Write closures to a binary cache that narfs can read in part, and Nix whole
    Publish(publish::Args),
    /// Make a pair of signing keys
    #[command(subcommand)]
    Key(key::Command),
    /// Add what `nix-store --export` wrote to the first writable store
    Import(StoreFlags),
    /// Write store paths to stdout, for `nix-store --import`
    Export(export::Args),
    /// Add a file or folder to the first writable store, and print its store path
    Add(add::Args),
    /// Inspect, shrink or verify the cache folder, and pin closures
    #[command(subcommand)]
    Cache(cache::Command),
    /// Read and write Nix archives
    #[command(subcommand)]
    Nar(nar::Command),
    /// Check or show the configuration
    #[command(subcommand)]
    Config(config::Command),
    /// Check this machine and each source, and say how to fix each failure
    Doctor(doctor::Args),
    /// Write man pages and shell completions, for packagers
    #[command(hide = true)]
    Generate(generate::Args),
    /// Run a command for one of the shims that `narfs env` puts on PATH
    #[command(hide = true)]
    StandIn(stand_in::Args),
    /// Run Nix for a flake
    #[command(hide = true, name = crate::packages::flakes::COMMAND)]
    RunNix(run_nix::Args),
    /// Serve the mount that runs share
    #[command(hide = true, name = shared::COMMAND)]
    SharedMount,
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Mount(args) => mount::run(args),
            Self::Unmount(args) => unmount::run(&args),
            Self::Status(args) => status::run(&args),
            Self::Shell(args) => shell::run(args),
            Self::X(args) => x::run(args),
            Self::Env(args) => env::run(args),
            Self::StandIn(args) => stand_in::run(args),
            Self::RunNix(args) => run_nix::run(args),
            Self::SharedMount => shared::serve(),
            Self::Search(args) => search::run(&args),
            Self::Lock(args) => lock::run(&args),
            Self::Prefetch(args) => prefetch::run(args),
            Self::Unpack(args) => unpack::run(args),
            Self::Bundle(args) => bundle::run(&args),
            Self::Serve(args) => block_on(serve::run(args)),
            Self::Import(flags) => block_on(import::run(flags)),
            Self::Export(args) => block_on(export::run(args)),
            Self::Add(args) => block_on(add::run(args)),
            Self::Run(args) => run::run(args),
            Self::Cache(command) => cache::run(command),
            Self::Doctor(args) => doctor::run(&args),
            Self::Publish(args) => publish::run(args),
            Self::Key(command) => key::run(command),
            Self::Generate(args) => generate::run(&args, with_help(Cli::command())),
            Self::Config(command) => config::run(command),
            Self::Nar(command) => nar::run(command),
        }
    }
}
