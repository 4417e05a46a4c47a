mod built;
mod describe;
mod load;
mod portable;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use narfs_cache::{CacheOptions, Listings, Prefetch};
use narfs_store_client::{Chain, RemoteFile, Store};
use narfs_types::{PublicKey, SecretKey, TrustPolicy};

use crate::{Backend, Composition, ConfigError, StoreEnvironment, StoreRegistry};

/// Where a setting came from. Each kind beats those after it, and narfs's file beats nix.conf.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// A flag.
    Flag(&'static str),
    /// An environment variable.
    Variable(&'static str),
    /// narfs's file, or one of Nix's.
    File(PathBuf),
    /// Nobody has set it.
    Default,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag(name) | Self::Variable(name) => f.write_str(name),
            Self::File(path) => path.display().fmt(f),
            Self::Default => f.write_str("default"),
        }
    }
}

/// A value, and where it came from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setting<T> {
    /// The value in force.
    pub value: T,
    /// Who set it.
    pub origin: Origin,
}

impl<T> Setting<T> {
    pub(crate) fn new(value: T, origin: Origin) -> Self {
        Self { value, origin }
    }

    fn try_map<U>(
        self,
        convert: impl FnOnce(T) -> Result<U, ConfigError>,
    ) -> Result<Setting<U>, ConfigError> {
        let value = convert(self.value).map_err(|error| error.within(&self.origin))?;
        Ok(Setting::new(value, self.origin))
    }
}

/// What the command line's store flags say.
#[derive(Debug, Clone, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is the flag of its name")]
pub struct Overrides {
    pub stores: Vec<String>,
    pub config: Option<String>,
    pub cache_dir: Option<String>,
    pub cache_size: Option<u64>,
    pub memory: Option<u64>,
    pub listings: Option<Listings>,
    pub prefetch: Option<Prefetch>,
    pub package_index: Option<String>,
    pub version_index: Option<String>,
    pub trusted_public_keys: Vec<PublicKey>,
    pub no_check_sigs: bool,
    pub offline: bool,
    pub timeout: Option<Duration>,
    pub secret_key: Option<String>,
    pub linger: Option<Duration>,
    pub backend: Option<Backend>,
}

/// The settings in force.
#[derive(Debug, Clone)]
pub struct Settings {
    config_file: Option<Setting<PathBuf>>,
    /// URLs, or names from `named_stores`. If there are none, its entry point is the store.
    stores: Vec<Setting<String>>,
    named_stores: Composition,
    cache_dir: Setting<PathBuf>,
    cache_size: Setting<u64>,
    memory: Setting<u64>,
    listings: Option<Setting<Listings>>,
    prefetch: Setting<Prefetch>,
    package_index: Setting<String>,
    version_index: Option<Setting<String>>,
    /// It stays where it is when the default cache folder moves.
    flakes_dir: PathBuf,
    keys: Setting<Vec<PublicKey>>,
    require_sigs: Setting<bool>,
    offline: Setting<bool>,
    timeout: Setting<Duration>,
    linger: Setting<Duration>,
    backend: Setting<Backend>,
    secret_key: Option<Setting<(PathBuf, SecretKey)>>,
    netrc_file: Setting<PathBuf>,
    ssl_cert_file: Option<Setting<PathBuf>>,
    /// What was skipped in Nix's settings. It is logged when the store is built.
    warnings: Vec<String>,
}

impl Settings {
    /// The options for the cache. The secret key's own signatures are trusted.
    pub fn cache_options(&self) -> CacheOptions {
        let secret_key = self.secret_key.as_ref().map(|key| key.value.1.clone());
        let mut policy = TrustPolicy::new(self.keys.value.clone());
        policy.keys.extend(secret_key.as_ref().map(SecretKey::public_key));
        policy.require_sigs = self.require_sigs.value;
        let mut options = CacheOptions::new(self.cache_dir.value.clone(), policy);
        (options.size_limit, options.timeout) = (self.cache_size.value, self.timeout.value);
        options.memory_limit = self.memory.value;
        options.listings = self.listings.as_ref().map(|listings| listings.value);
        options.prefetch = self.prefetch.value;
        options.secret_key = secret_key;
        options
    }

    /// The store to fetch from, or `None` when offline. Nothing is contacted.
    pub fn store(&self, registry: &StoreRegistry) -> Result<Option<Arc<dyn Store>>, ConfigError> {
        Ok(match (self.configured_store(registry)?, self.has_built_paths()) {
            (Some(store), true) => Some(Arc::new(Chain::new(vec![self.built_paths(), store]))),
            (store, _) => store,
        })
    }

    fn configured_store(
        &self,
        registry: &StoreRegistry,
    ) -> Result<Option<Arc<dyn Store>>, ConfigError> {
        let environment = self.environment();
        self.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if self.offline.value {
            return Ok(None);
        } else if let (true, Some(file)) =
            (self.stores.is_empty() && !self.named_stores.is_empty(), &self.config_file)
        {
            return registry
                .build(&self.named_stores, &environment)
                .map(Some)
                .map_err(|it| it.within(file.value.display()));
        }
        let mut builder = registry.builder(&self.named_stores, &environment);
        let mut members = Vec::new();
        for store in &self.stores {
            match builder.resolve(&store.value).map_err(|error| error.within(&store.origin)) {
                Ok(member) => members.push(member),
                // Nix has kinds of store that narfs lacks, and one such must not rule out the rest.
                Err(error)
                    if matches!(store.origin, Origin::File(_) | Origin::Variable("NIX_CONFIG")) =>
                {
                    tracing::warn!("skipping a substituter: {error}")
                }
                Err(error) => return Err(error),
            }
        }
        if members.is_empty() {
            return Err(ConfigError::new(
                "no store is configured; pass --store URL, or --offline to use the cache folder alone",
            ));
        }
        Ok(Some(Arc::new(Chain::new(members))))
    }

    /// Builds every store that is described, in use or not. Nothing is contacted.
    pub fn check(&self, registry: &StoreRegistry) -> Result<(), ConfigError> {
        if let (false, Some(file)) = (
            self.named_stores.is_empty() || self.stores.is_empty() && !self.offline.value,
            &self.config_file,
        ) {
            let environment = self.environment();
            let mut builder = registry.builder(&self.named_stores, &environment);
            let mut names = self.named_stores.0.keys();
            names
                .try_for_each(|name| builder.resolve(name).map(drop))
                .map_err(|it| it.within(file.value.display()))?;
        }
        self.store(registry).map(drop)
    }

    /// Whether the configuration file describes any store.
    pub fn has_store_tables(&self) -> bool {
        !self.named_stores.is_empty()
    }

    /// One more store, by its URL or its name in the file.
    pub fn other_store(
        &self,
        registry: &StoreRegistry,
        reference: &str,
    ) -> Result<Arc<dyn Store>, ConfigError> {
        registry.builder(&self.named_stores, &self.environment()).resolve(reference)
    }

    /// Whether only the cache is to be used.
    pub fn is_offline(&self) -> bool {
        self.offline.value
    }

    /// How long a run's mount waits for the next run. With zero, a run has a mount of its own.
    pub fn linger(&self) -> Duration {
        self.linger.value
    }

    /// How a run is to get its lazy store.
    pub fn backend(&self) -> Backend {
        self.backend.value
    }

    /// Whether nobody has chosen the cache folder.
    pub fn has_default_cache_dir(&self) -> bool {
        self.cache_dir.origin == Origin::Default
    }

    /// Takes another cache folder, unless one has been chosen.
    pub fn set_default_cache_dir(&mut self, dir: PathBuf) {
        if self.has_default_cache_dir() {
            self.cache_dir.value = dir;
        }
    }

    /// The file or URL of the package index. `{system}` in it stands for a system's name.
    pub fn package_index(&self) -> &str {
        &self.package_index.value
    }

    /// The folder or URL of the version index. Whoever names only a package index has none.
    pub fn version_index(&self) -> Option<&str> {
        self.version_index.as_ref().map(|it| &*it.value)
    }

    /// One file behind an HTTP, S3 or `file://` URL, with the credentials that a store there gets.
    pub fn remote_file(
        &self,
        registry: &StoreRegistry,
        url: &str,
    ) -> Result<RemoteFile, ConfigError> {
        let invalid =
            || ConfigError::new(format_args!("{} is no URL of a file", crate::redact(url)));
        let (base, query) = url.split_at(url.find('?').unwrap_or(url.len()));
        let (folder, name) =
            base.rsplit_once('/').filter(|it| !it.1.is_empty()).ok_or_else(invalid)?;
        // The query of an HTTP URL is the server's, and that of any other is narfs's.
        let (folder, name) = match url.starts_with("http") {
            true => (folder.to_owned(), format!("./{name}{query}")),
            false => (format!("{folder}{query}"), name.to_owned()),
        };
        let sources = self.other_store(registry, &folder)?.sources();
        let place = sources.first().and_then(|source| source.binary_cache()).ok_or_else(invalid)?;
        Ok(place.remote_file(&name))
    }

    /// The files that a process must be able to read in order to start.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        let key = self.secret_key.iter().map(|key| &key.value.0);
        self.config_file
            .iter()
            .map(|file| &file.value)
            .chain(key)
            .chain([&self.cache_dir.value])
            .map(PathBuf::as_path)
    }

    fn environment(&self) -> StoreEnvironment {
        let base_dir =
            self.config_file.as_ref().map(|file| file.value.with_file_name("")).unwrap_or_default();
        StoreEnvironment {
            timeout: self.timeout.value,
            netrc_file: Some(self.netrc_file.value.clone()),
            ssl_cert_file: self.ssl_cert_file.as_ref().map(|file| file.value.clone()),
            base_dir,
        }
    }
}
