use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use narfs_config::{Overrides, Settings, parse_duration, parse_size, parse_store_url};
use narfs_types::{ParseError, PublicKey, STORE_DIR, StorePath};

use crate::commands::{self, Usage};
use crate::logging::LogFlags;

/// Use a Nix store without downloading it first
#[derive(Debug, Parser)]
#[command(name = "narfs", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub logging: LogFlags,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Mount a store that fetches each path when it is first touched
    Mount(commands::mount::Args),
    /// Remove a mount
    Unmount(commands::unmount::Args),
    /// Show what a mount has fetched, how its sources are doing, and its latest errors
    Status(commands::status::Args),
    /// Run a command with a lazy /nix/store of its own; needs neither root nor Nix
    Run(commands::run::Args),
    /// Fetch store paths into the cache ahead of need
    Prefetch(commands::prefetch::Args),
    /// Answer Nix's daemon protocol from the configured stores
    Serve(commands::serve::Args),
    /// Write closures to a binary cache that narfs can read in part, and Nix as usual
    Publish(commands::publish::Args),
    /// Add the paths that `nix-store --export` wrote, from stdin, to the first writable store
    Import(StoreFlags),
    /// Write store paths to stdout, for `nix-store --import`
    Export(commands::export::Args),
    /// Add a file or folder to the first writable store, and print its store path
    Add(commands::add::Args),
    /// Look into the cache folder, and look after it
    #[command(subcommand)]
    Cache(commands::cache::Command),
    /// Read and write Nix archives
    #[command(subcommand)]
    Nar(commands::nar::Command),
    /// Check or show the configuration
    #[command(subcommand)]
    Config(commands::config::Command),
    /// Check this machine and each source, and say how to mend what fails
    Doctor(StoreFlags),
    /// Write man pages and shell completions, for packagers
    #[command(hide = true)]
    Generate(commands::generate::Args),
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Store flags")]
pub struct StoreFlags {
    /// Where to fetch from: a store URL, or a name from the configuration file (repeatable)
    #[arg(long = "store", value_name = "URL")]
    stores: Vec<String>,
    /// The configuration file [default: ~/.config/narfs/config.toml, else /etc/narfs/config.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<String>,
    /// The cache folder [default: ~/.cache/narfs]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<String>,
    /// The bound on the cache, such as 500M or 20GiB [default: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// Accept paths that this key signed, in place of the configured keys (repeatable)
    #[arg(long = "trusted-public-key", value_name = "KEY")]
    trusted_public_keys: Vec<String>,
    /// Accept paths that no trusted key signed
    #[arg(long)]
    no_check_sigs: bool,
    /// Serve only what is cached
    #[arg(long)]
    offline: bool,
    /// How long a source may make no progress [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Sign what is written with the key in this file, and trust that key
    #[arg(long, value_name = "FILE")]
    secret_key: Option<String>,
}

impl StoreFlags {
    /// Keys and URLs are checked here and not by clap, whose errors would show their secrets.
    pub fn settings(&self) -> Result<Settings> {
        let keys = self.trusted_public_keys.iter().map(|key| key.parse::<PublicKey>());
        let mut flags = Overrides::default();
        flags.trusted_public_keys = keys
            .collect::<Result<_, _>>()
            .map_err(|error| Usage(format!("--trusted-public-key: {error}")))?;
        for url in self.stores.iter().filter(|store| store.contains([':', '/'])) {
            parse_store_url(url).map_err(|error| Usage(format!("--store: {error}")))?;
        }
        flags.stores = self.stores.clone();
        flags.config = self.config.clone();
        flags.cache_dir = self.cache_dir.clone();
        flags.cache_size = self.cache_size;
        flags.no_check_sigs = self.no_check_sigs;
        flags.offline = self.offline;
        flags.timeout = self.timeout;
        flags.secret_key = self.secret_key.clone();
        Ok(Settings::load(flags)?)
    }
}

/// Takes a store path, a file within one, a base name, or a link such as `./result`.
pub fn parse_store_path(text: &str) -> Result<StorePath, ParseError> {
    let target = std::fs::read_link(text).ok().filter(|_| !text.starts_with(STORE_DIR));
    let path = target.as_deref().unwrap_or(Path::new(text.trim()));
    let first = path.strip_prefix(STORE_DIR).unwrap_or(path).iter().next();
    match first.and_then(|name| name.to_str()).filter(|name| name.contains('-')) {
        Some(name) => StorePath::from_base_name(name),
        None => text.parse(),
    }
}
