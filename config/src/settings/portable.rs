//! The settings in forms that mean the same in another process, with another working folder.

use std::path::{Path, PathBuf};

use narfs_types::PublicKey;
use serde_json::{Value, json};

use super::{Origin, Overrides, Setting, Settings};
use crate::urls::with_absolute_files;

/// These serve narfs's own crates.
#[doc(hidden)]
impl Settings {
    /// All that flags and narfs's own variables have set, with absolute file names.
    pub fn overrides(&self) -> Overrides {
        let place = |it: String| if it.contains("://") { it } else { absolute(it) };
        Overrides {
            stores: self
                .stores
                .iter()
                .filter_map(given)
                .map(|it| with_absolute_files(&it))
                .collect(),
            config: self.config_file.as_ref().and_then(given).map(absolute),
            cache_dir: given(&self.cache_dir).map(absolute),
            cache_size: given(&self.cache_size),
            memory: given(&self.memory),
            listings: self.listings.as_ref().and_then(given),
            prefetch: given(&self.prefetch),
            package_index: given(&self.package_index).map(place),
            version_index: self.version_index.as_ref().and_then(given).map(place),
            trusted_public_keys: given(&self.keys).unwrap_or_default(),
            no_check_sigs: given(&self.require_sigs) == Some(false),
            offline: given(&self.offline) == Some(true),
            timeout: given(&self.timeout),
            secret_key: self.secret_key.as_ref().and_then(given).map(|(file, _)| absolute(file)),
            linger: given(&self.linger),
            backend: given(&self.backend),
        }
    }

    /// All that decides what a mount serves, wherever it was set. It holds secrets.
    pub fn of_a_mount(&self) -> String {
        let Self {
            config_file,
            stores,
            named_stores,
            cache_dir,
            cache_size,
            memory,
            listings,
            prefetch,
            keys,
            require_sigs,
            offline,
            timeout,
            secret_key,
            netrc_file,
            ssl_cert_file,
            package_index: _,
            version_index: _,
            flakes_dir: _,
            linger: _,
            backend: _,
            warnings: _,
        } = self;
        let named = named_stores.0.iter().map(|(name, it)| (name, with_absolute_urls(it)));
        json!([
            config_file.as_ref().map(|it| absolute(&it.value)),
            Vec::from_iter(stores.iter().map(|it| with_absolute_files(&it.value))),
            Vec::from_iter(named),
            [absolute(&cache_dir.value), absolute(&netrc_file.value)],
            [cache_size.value, memory.value],
            [listings.as_ref().map(|it| it.value.name()), Some(prefetch.value.name())],
            Vec::from_iter(keys.value.iter().map(PublicKey::to_string)),
            [require_sigs.value, offline.value, self.has_built_paths()],
            timeout.value,
            secret_key.as_ref().map(|it| it.value.1.public_key().to_string()),
            ssl_cert_file.as_ref().map(|it| absolute(&it.value)),
        ])
        .to_string()
    }

    /// The netrc file, and that of trusted certificates if one is set.
    pub fn credential_files(&self) -> impl Iterator<Item = &Path> {
        [&self.netrc_file].into_iter().chain(&self.ssl_cert_file).map(|it| it.value.as_path())
    }
}

fn given<T: Clone>(setting: &Setting<T>) -> Option<T> {
    let is_given = match setting.origin {
        Origin::Flag(_) => true,
        Origin::Variable(name) => name.starts_with("NARFS_"),
        Origin::File(_) | Origin::Default => false,
    };
    is_given.then(|| setting.value.clone())
}

fn absolute(file: impl Into<PathBuf>) -> String {
    let file = file.into();
    std::path::absolute(&file).unwrap_or(file).display().to_string()
}

fn with_absolute_urls(description: &Value) -> Value {
    match description {
        Value::String(text) if text.contains("://") => with_absolute_files(text).into(),
        Value::Array(items) => items.iter().map(with_absolute_urls).collect(),
        Value::Object(table) => {
            table.iter().map(|(key, it)| (key.clone(), with_absolute_urls(it))).collect()
        }
        other => other.clone(),
    }
}
