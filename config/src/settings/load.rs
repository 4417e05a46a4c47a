use std::path::PathBuf;
use std::time::Duration;

use narfs_cache::{CacheOptions, Prefetch};
use narfs_store_client::SourceOptions;
use narfs_types::PublicKey;

use super::{Origin, Overrides, Setting, Settings};
use crate::file::ConfigFile;
use crate::machine::{expand_home, read_secret_key, runtime_dir, variable, xdg_dir};
use crate::stores::{default_socket, parse_bool};
use crate::urls::as_substituter;
use crate::{Backend, ConfigError, NixConf};

/// The index of `bin` folders that the nix-community project builds each week.
const DEFAULT_PACKAGE_INDEX: &str = "https://github.com/nix-community/nix-index-database/releases/latest/download/index-{system}-small";
/// The folder of nixpkgs-multiverse, which has each version of each attribute of nixos-unstable.
const DEFAULT_VERSION_INDEX: &str =
    "https://github.com/fzakaria/nixpkgs-multiverse/releases/download/data-rolling";
const DEFAULT_LINGER: Duration = Duration::from_secs(10 * 60);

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
                let substituters = each(from_nix("substituters"));
                let substituters =
                    substituters.map(|it| Setting::new(as_substituter(it.value), it.origin));
                daemon.into_iter().chain(substituters).collect()
            }
        };
        let cache_dir = given_path(("--cache-dir", flags.cache_dir), "NARFS_CACHE_DIR")?
            .or(from_file!(file.cache.dir.map(beside_file)))
            .or_else(|| Some(default(xdg_dir("XDG_CACHE_HOME", ".cache")?.join("narfs"))))
            .ok_or_else(|| {
                ConfigError::new("there is no home folder for the cache; pass --cache-dir")
            })?;
        let mut warnings = Vec::new();
        let keys = ("--trusted-public-key", non_empty(flags.trusted_public_keys));
        let keys = match given(keys, "NARFS_TRUSTED_PUBLIC_KEYS", parse_keys)?
            .or(from_file!(file.trusted_public_keys))
        {
            Some(keys) => keys,
            None => usable_keys(from_nix("trusted-public-keys"), &mut warnings),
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
        let index = |flag, variable, in_file: Option<String>| {
            let place = |it: String| {
                if it.contains("://") { it } else { beside_file(it).display().to_string() }
            };
            given(flag, variable, |text| Ok(text.into()))
                .map(|it| it.or(from_file!(in_file.map(place))))
        };
        let package_index = index(
            ("--package-index", flags.package_index),
            "NARFS_PACKAGE_INDEX",
            file.package_index,
        )?;
        let version_index = index(
            ("--version-index", flags.version_index),
            "NARFS_VERSION_INDEX",
            file.version_index,
        )?
        .or_else(|| package_index.is_none().then(|| default(DEFAULT_VERSION_INDEX.into())));
        let package_index = package_index.unwrap_or_else(|| default(DEFAULT_PACKAGE_INDEX.into()));
        Ok(Self {
            cache_size: given(
                ("--cache-size", flags.cache_size),
                "NARFS_CACHE_SIZE",
                crate::parse_size,
            )?
            .or(from_file!(file.cache.size))
            .unwrap_or(default(CacheOptions::DEFAULT_SIZE_LIMIT)),
            memory: given(("--memory", flags.memory), "NARFS_MEMORY", crate::parse_size)?
                .or(from_file!(file.memory))
                .unwrap_or_else(|| default(CacheOptions::default_memory_limit())),
            listings: given(("--listings", flags.listings), "NARFS_LISTINGS", |text| {
                text.parse().map_err(ConfigError::new)
            })?
            .or(from_file!(file.listings)),
            prefetch: given(("--prefetch", flags.prefetch), "NARFS_PREFETCH", |text| {
                text.parse().map_err(ConfigError::new)
            })?
            .or(from_file!(file.prefetch))
            .unwrap_or(default(Prefetch::Auto)),
            package_index,
            version_index,
            flakes_dir: super::built::dir_in(&cache_dir.value),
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
            linger: given(
                ("--linger", flags.linger),
                "NARFS_LINGER",
                crate::parse_duration_or_zero,
            )?
            .or(from_file!(file.linger))
            .unwrap_or_else(|| default(runtime_dir().map_or(Duration::ZERO, |_| DEFAULT_LINGER))),
            backend: given(("--backend", flags.backend), "NARFS_BACKEND", str::parse)?
                .or(from_file!(file.backend))
                .unwrap_or(default(Backend::Auto)),
            secret_key: secret_key.map(|file| file.try_map(read_secret_key)).transpose()?,
            named_stores: file.stores,
            config_file,
            stores,
            cache_dir,
            keys,
            require_sigs,
            netrc_file,
            ssl_cert_file: nix
                .get("ssl-cert-file")
                .filter(|it| !it.value.is_empty())
                .map(|it| Setting::new(expand_home(&it.value.join(" ")), it.origin.clone())),
            warnings,
        })
    }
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

/// Nix goes on with a key that can verify nothing, so one such must not rule out the rest.
fn usable_keys(words: Setting<Vec<String>>, warnings: &mut Vec<String>) -> Setting<Vec<PublicKey>> {
    let parse = |(number, word): (usize, &String)| {
        // Only the name is shown, since the rest may be a secret key given by mistake.
        let name =
            word.split_once(':').map_or(format!("number {number}"), |it| format!("{:?}", it.0));
        let warn =
            |error| warnings.push(format!("skipping the key {name} of {}: {error}", words.origin));
        word.parse().map_err(warn).ok()
    };
    Setting::new((1..).zip(&words.value).filter_map(parse).collect(), words.origin.clone())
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
