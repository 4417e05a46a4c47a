use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use narfs_cache::{Listings, Prefetch};
use narfs_config::{
    Backend, Overrides, Settings, builtin_stores, parse_duration, parse_duration_or_zero,
    parse_size, parse_store_url,
};
use narfs_types::PublicKey;
use tracing::subscriber::NoSubscriber;

use crate::exit::Usage;
use crate::process::{self, Role};

#[derive(Debug, Clone, Default, Args)]
#[command(next_help_heading = "Store flags")]
pub struct StoreFlags {
    /// Where to fetch from: a store URL, or a name from the configuration file (repeatable)
    /// [env: NARFS_STORE]
    ///
    /// A daemon has no listings, so any lookup inside a store path downloads all of it. Over a slow
    /// link, prefer a binary cache.
    #[arg(long = "store", value_name = "URL", hide_short_help = true)]
    stores: Vec<String>,
    /// The configuration file [default: ~/.config/narfs/config.toml, else /etc/narfs/config.toml]
    /// [env: NARFS_CONFIG]
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    config: Option<String>,
    /// The cache folder [default: ~/.cache/narfs]
    /// [env: NARFS_CACHE_DIR]
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    cache_dir: Option<String>,
    /// The size limit of the cache folder, such as 500M or 20GiB [default: 10GiB]
    /// [env: NARFS_CACHE_SIZE]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    cache_size: Option<u64>,
    /// The memory for downloads and trees [default: 512MiB, or a quarter of the cgroup's limit]
    /// [env: NARFS_MEMORY]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, hide_short_help = true)]
    memory: Option<u64>,
    /// Accept paths that this key signed, in place of the configured keys (repeatable)
    /// [env: NARFS_TRUSTED_PUBLIC_KEYS]
    #[arg(long = "trusted-public-key", value_name = "KEY", hide_short_help = true)]
    trusted_public_keys: Vec<String>,
    /// Accept paths that no trusted key signed
    /// [env: NARFS_NO_CHECK_SIGS]
    #[arg(long, hide_short_help = true)]
    no_check_sigs: bool,
    /// What an unsigned listing may answer: probe (absent names and folders), trust (also names,
    /// sizes and link targets) or off [default: probe; off over plain HTTP, except on loopback;
    /// trust for a trusted store]
    /// [env: NARFS_LISTINGS]
    #[arg(long, value_name = "MODE", hide_short_help = true)]
    listings: Option<Listings>,
    /// Whether to fetch ahead on a guess: auto, or off for a metered link. A profile or bundle
    /// that you name is used either way [default: auto]
    /// [env: NARFS_PREFETCH]
    #[arg(long, value_name = "MODE", hide_short_help = true)]
    prefetch: Option<Prefetch>,
    /// The package index: a database of nix-index [default: nix-community's weekly one]
    /// [env: NARFS_PACKAGE_INDEX]
    #[arg(long, value_name = "FILE|URL", hide_short_help = true)]
    package_index: Option<String>,
    /// The version index, in which NAME@VERSION is looked up [default: nixpkgs-multiverse's, unless a package index is named]
    /// [env: NARFS_VERSION_INDEX]
    #[arg(long, value_name = "DIR|URL", hide_short_help = true)]
    version_index: Option<String>,
    /// Serve only what is cached
    /// [env: NARFS_OFFLINE]
    #[arg(long, hide_short_help = true)]
    offline: bool,
    /// How long a source may make no progress [default: 30s]
    /// [env: NARFS_TIMEOUT]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, hide_short_help = true)]
    timeout: Option<Duration>,
    /// Sign what is written with the key in this file, and trust that key
    /// [env: NARFS_SECRET_KEY]
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    secret_key: Option<String>,
}

// The store flags of a command that starts runs.
#[derive(Debug, Clone, Default, Args)]
pub struct RunStoreFlags {
    /// How long the shared mount waits for the next run; with 0, a run has one of its own [default: 10m
    /// where XDG_RUNTIME_DIR is set, else 0]
    /// [env: NARFS_LINGER]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration_or_zero, hide_short_help = true)]
    linger: Option<Duration>,
    /// How to get the lazy store: fuse, unpack (plain files, each package at its first use), or
    /// auto for the first that works here [default: auto]
    /// [env: NARFS_BACKEND]
    #[arg(long, value_name = "KIND", hide_short_help = true)]
    backend: Option<Backend>,
    #[command(flatten)]
    store: StoreFlags,
    /// What the flags of another process have said, which then stands for all of the above.
    #[arg(skip)]
    passed_on: Option<Overrides>,
}

impl From<Overrides> for RunStoreFlags {
    fn from(overrides: Overrides) -> Self {
        Self { passed_on: Some(overrides), ..Self::default() }
    }
}

impl RunStoreFlags {
    pub fn settings(&self) -> Result<Settings> {
        match &self.passed_on {
            Some(overrides) => Ok(Settings::load(overrides.clone())?),
            None => {
                let mut flags = Overrides::default();
                (flags.linger, flags.backend) = (self.linger, self.backend);
                self.store.settings_with(flags)
            }
        }
    }
}

impl StoreFlags {
    pub fn settings(&self) -> Result<Settings> {
        self.settings_with(Overrides::default())
    }

    /// Keys and URLs are checked here and not by clap, whose errors would show their secrets.
    fn settings_with(&self, mut flags: Overrides) -> Result<Settings> {
        let keys = self.trusted_public_keys.iter().map(|key| {
            key.parse::<PublicKey>().map_err(|error| {
                let is_file = Path::new(key).is_file();
                let remedy = if is_file { "; give the file's text, not its name" } else { "" };
                Usage(format!("--trusted-public-key: {error}{remedy}"))
            })
        });
        flags.trusted_public_keys = keys.collect::<Result<_, _>>()?;
        for url in self.stores.iter().filter(|store| store.contains([':', '/'])) {
            parse_store_url(url).map_err(|error| Usage(format!("--store: {error}")))?;
        }
        flags.stores = self.stores.clone();
        flags.config = self.config.clone();
        flags.cache_dir = self.cache_dir.clone();
        flags.cache_size = self.cache_size;
        flags.memory = self.memory;
        flags.package_index = self.package_index.clone();
        flags.version_index = self.version_index.clone();
        flags.listings = self.listings;
        flags.prefetch = self.prefetch;
        flags.no_check_sigs = self.no_check_sigs;
        flags.offline = self.offline;
        flags.timeout = self.timeout;
        flags.secret_key = self.secret_key.clone();
        let settings = Settings::load(flags)?;
        if process::role() == Role::Command {
            self.stores.iter().try_for_each(|store| check_store(&settings, store))?;
        }
        Ok(settings)
    }
}

/// A fault in a file that the store draws on is no wrong usage, and shows when the store is built.
fn check_store(settings: &Settings, store: &str) -> Result<(), Usage> {
    let build = || settings.other_store(&builtin_stores(), store);
    // The warnings come when the store is built for use.
    match tracing::subscriber::with_default(NoSubscriber::new(), build) {
        Err(error) if !error.has_location() => Err(Usage(format!("--store: {error}"))),
        _ => Ok(()),
    }
}
