use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use narfs_cache::CacheOptions;
use narfs_store_client::{Chain, SourceOptions, Store};
use narfs_types::{PublicKey, SecretKey, TrustPolicy};
use serde_json::Value;

use crate::file::{ConfigFile, expand_home, read_text, variable, xdg_dir};
use crate::stores::{default_socket, parse_bool};
use crate::{Composition, ConfigError, NixConf, StoreEnvironment, StoreRegistry, redact};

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
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is the flag of its name")]
pub struct Overrides {
    pub stores: Vec<String>,
    pub config: Option<String>,
    pub cache_dir: Option<String>,
    pub cache_size: Option<u64>,
    pub trusted_public_keys: Vec<PublicKey>,
    pub no_check_sigs: bool,
    pub offline: bool,
    pub timeout: Option<Duration>,
    pub secret_key: Option<String>,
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
    keys: Setting<Vec<PublicKey>>,
    require_sigs: Setting<bool>,
    offline: Setting<bool>,
    timeout: Setting<Duration>,
    secret_key: Option<Setting<(PathBuf, SecretKey)>>,
    netrc_file: Setting<PathBuf>,
}

/// The flag's value, else the variable's.
fn given<T>(
    (flag, value): (&'static str, Option<T>),
    name: &'static str,
    parse: impl FnOnce(&str) -> Result<T, ConfigError>,
) -> Result<Option<Setting<T>>, ConfigError> {
    match value {
        Some(value) => Ok(Some(Setting::new(value, Origin::Flag(flag)))),
        None => variable(name)
            .map(|text| Setting::new(&*text, Origin::Variable(name)).try_map(parse))
            .transpose(),
    }
}

fn given_path(
    (flag, value): (&'static str, Option<String>),
    name: &'static str,
) -> Result<Option<Setting<PathBuf>>, ConfigError> {
    given((flag, value.as_deref().map(expand_home)), name, |text| Ok(expand_home(text)))
}

fn parse_keys(text: &str) -> Result<Vec<PublicKey>, ConfigError> {
    text.split_whitespace().map(|key| key.parse().map_err(ConfigError::new)).collect()
}

fn non_empty<T>(list: Vec<T>) -> Option<Vec<T>> {
    (!list.is_empty()).then_some(list)
}

fn default<T>(value: T) -> Setting<T> {
    Setting::new(value, Origin::Default)
}

fn default_config_file() -> Option<Setting<PathBuf>> {
    let dirs = xdg_dir("XDG_CONFIG_HOME", ".config").into_iter().chain(["/etc".into()]);
    dirs.map(|dir| dir.join("narfs/config.toml")).find(|file| file.exists()).map(default)
}

impl Settings {
    /// Reads the variables, the file and nix.conf, and lets each beat the next.
    pub fn load(flags: Overrides) -> Result<Self, ConfigError> {
        let config_file =
            given_path(("--config", flags.config), "NARFS_CONFIG")?.or_else(default_config_file);
        let file_path = config_file.as_ref().map(|file| file.value.clone()).unwrap_or_default();
        let file = config_file
            .as_ref()
            .map(|_| ConfigFile::read(&file_path))
            .transpose()?
            .unwrap_or_default();
        let nix = NixConf::load()?;
        let from_nix = |name| nix.get(name).cloned().unwrap_or_else(|| default(Vec::new()));
        let origin = Origin::File(file_path.clone());
        macro_rules! from_file {
            ($value:expr) => {
                $value.map(|value| Setting::new(value, origin.clone()))
            };
        }
        let beside_file = |path: String| file_path.with_file_name("").join(expand_home(&path));

        let split = |text: &str| Ok(text.split_whitespace().map(str::to_owned).collect());
        let each = |list: Setting<Vec<String>>| {
            list.value.into_iter().map(move |url| Setting::new(url, list.origin.clone()))
        };
        let stores = match given(("--store", non_empty(flags.stores)), "NARFS_STORE", split)? {
            Some(stores) => each(stores).collect(),
            None if !file.stores.is_empty() => Vec::new(),
            None => {
                let daemon = default_socket().exists().then(|| default("daemon".to_owned()));
                daemon.into_iter().chain(each(from_nix("substituters"))).collect()
            }
        };
        let cache_dir = given_path(("--cache-dir", flags.cache_dir), "NARFS_CACHE_DIR")?
            .or(from_file!(file.cache.dir.map(beside_file)))
            .or_else(|| Some(default(xdg_dir("XDG_CACHE_HOME", ".cache")?.join("narfs"))))
            .ok_or_else(|| {
                ConfigError::new("there is no home folder for the cache; pass --cache-dir")
            })?;
        let keys = ("--trusted-public-key", non_empty(flags.trusted_public_keys));
        let keys = match given(keys, "NARFS_TRUSTED_PUBLIC_KEYS", parse_keys)?
            .or(from_file!(file.trusted_public_keys))
        {
            Some(keys) => keys,
            None => {
                from_nix("trusted-public-keys").try_map(|words| parse_keys(&words.join(" ")))?
            }
        };
        let require_sigs = ("--no-check-sigs", flags.no_check_sigs.then_some(false));
        let require_sigs =
            given(require_sigs, "NARFS_NO_CHECK_SIGS", |text| parse_bool(text).map(|off| !off))?;
        let require_sigs = match require_sigs.or(from_file!(file.require_sigs)) {
            Some(require_sigs) => require_sigs,
            None => from_nix("require-sigs").try_map(|words| {
                parse_bool(&words.join(" ")).map_err(|it| it.within("require-sigs"))
            })?,
        };
        let secret_key = given_path(("--secret-key", flags.secret_key), "NARFS_SECRET_KEY")?
            .or(from_file!(file.secret_key.map(beside_file)));
        let netrc_file = match from_file!(file.netrc_file.map(beside_file)) {
            Some(netrc_file) => netrc_file,
            None => from_nix("netrc-file").try_map(|words| Ok(expand_home(&words.join(" "))))?,
        };
        Ok(Self {
            cache_size: given(
                ("--cache-size", flags.cache_size),
                "NARFS_CACHE_SIZE",
                crate::parse_size,
            )?
            .or(from_file!(file.cache.size))
            .unwrap_or(default(CacheOptions::DEFAULT_SIZE_LIMIT)),
            offline: given(
                ("--offline", flags.offline.then_some(true)),
                "NARFS_OFFLINE",
                parse_bool,
            )?
            .or(from_file!(file.offline))
            .unwrap_or(default(false)),
            timeout: given(("--timeout", flags.timeout), "NARFS_TIMEOUT", crate::parse_duration)?
                .or(from_file!(file.timeout))
                .unwrap_or(default(SourceOptions::default().timeout)),
            secret_key: secret_key.map(|file| file.try_map(read_secret_key)).transpose()?,
            named_stores: file.stores,
            config_file,
            stores,
            cache_dir,
            keys,
            require_sigs,
            netrc_file,
        })
    }

    /// The options for the cache. The secret key's own signatures are trusted.
    pub fn cache_options(&self) -> CacheOptions {
        let secret_key = self.secret_key.as_ref().map(|key| key.value.1.clone());
        let mut policy = TrustPolicy::new(self.keys.value.clone());
        policy.keys.extend(secret_key.as_ref().map(SecretKey::public_key));
        policy.require_sigs = self.require_sigs.value;
        let mut options = CacheOptions::new(self.cache_dir.value.clone(), policy);
        (options.size_limit, options.timeout) = (self.cache_size.value, self.timeout.value);
        options.secret_key = secret_key;
        options
    }

    /// The store to fetch from, or `None` when offline. Nothing is contacted.
    pub fn store(&self, registry: &StoreRegistry) -> Result<Option<Arc<dyn Store>>, ConfigError> {
        let environment = self.environment();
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
                Err(error) if matches!(store.origin, Origin::File(_)) => {
                    tracing::warn!("skipping a substituter: {error}")
                }
                Err(error) => return Err(error),
            }
        }
        if members.is_empty() {
            return Err(ConfigError::new(
                "no store is configured; pass --store URL, or --offline to use the cache alone",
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

    /// One more store, by its URL or its name in the file.
    pub fn other_store(
        &self,
        registry: &StoreRegistry,
        reference: &str,
    ) -> Result<Arc<dyn Store>, ConfigError> {
        registry.builder(&self.named_stores, &self.environment()).resolve(reference)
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

    /// Each setting's name, its value with secrets hidden, and its origin.
    pub fn describe(&self) -> Vec<(String, String, Origin)> {
        let mut rows = Vec::new();
        let mut row = |name: &str, value: &dyn fmt::Display, origin: &Origin| {
            rows.push((name.to_owned(), value.to_string(), origin.clone()));
        };
        self.config_file.iter().for_each(|file| row("config", &file.value.display(), &file.origin));
        self.stores.iter().for_each(|store| row("store", &redact(&store.value), &store.origin));
        let uses_names = self.stores.is_empty()
            || self.stores.iter().any(|it| self.named_stores.0.contains_key(&it.value));
        for (file, (name, description)) in
            self.config_file.iter().filter(|_| uses_names).cycle().zip(&self.named_stores.0)
        {
            row(
                &format!("stores.{name}"),
                &without_secrets(description),
                &Origin::File(file.value.clone()),
            );
        }
        row("cache.dir", &self.cache_dir.value.display(), &self.cache_dir.origin);
        let size =
            format!("{} ({})", self.cache_size.value, crate::format_size(self.cache_size.value));
        row("cache.size", &size, &self.cache_size.origin);
        let keys: Vec<_> = self.keys.value.iter().map(PublicKey::to_string).collect();
        row("trusted-public-keys", &keys.join(" "), &self.keys.origin);
        row("require-sigs", &self.require_sigs.value, &self.require_sigs.origin);
        row("offline", &self.offline.value, &self.offline.origin);
        row("timeout", &humantime::format_duration(self.timeout.value), &self.timeout.origin);
        self.secret_key
            .iter()
            .for_each(|key| row("secret-key", &key.value.0.display(), &key.origin));
        row("netrc-file", &self.netrc_file.value.display(), &self.netrc_file.origin);
        rows
    }

    fn environment(&self) -> StoreEnvironment {
        let base_dir =
            self.config_file.as_ref().map(|file| file.value.with_file_name("")).unwrap_or_default();
        StoreEnvironment {
            timeout: self.timeout.value,
            netrc_file: Some(self.netrc_file.value.clone()),
            base_dir,
        }
    }
}

fn read_secret_key(file: PathBuf) -> Result<(PathBuf, SecretKey), ConfigError> {
    // A name that is no file may be the key itself, and an error about it would show it.
    if !file.exists()
        && file.to_string_lossy().split_once(':').is_some_and(|(_, key)| key.len() >= 40)
    {
        return Err(ConfigError::new(
            "this looks like a key; give the name of the file that holds it",
        ));
    }
    let key = read_text(&file)?
        .parse()
        .map_err(|error| ConfigError::new(error).within(file.display()))?;
    Ok((file, key))
}

fn without_secrets(value: &Value) -> Value {
    match value {
        Value::String(text) => redact(text).into(),
        Value::Array(items) => items.iter().map(without_secrets).collect(),
        Value::Object(table) => {
            let hide = |key: &str, value| {
                if crate::urls::is_secret_key(key) { "***".into() } else { without_secrets(value) }
            };
            table.iter().map(|(key, value)| (key.clone(), hide(key, value))).collect()
        }
        other => other.clone(),
    }
}
