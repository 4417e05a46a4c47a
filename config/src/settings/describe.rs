use std::fmt;

use narfs_types::PublicKey;
use serde_json::Value;

use super::{Origin, Settings};
use crate::redact;

impl Settings {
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
        for (name, size) in [("cache.size", &self.cache_size), ("memory", &self.memory)] {
            row(
                name,
                &format!("{} ({})", size.value, crate::format_size(size.value)),
                &size.origin,
            );
        }
        let keys: Vec<_> = self.keys.value.iter().map(PublicKey::to_string).collect();
        row("trusted-public-keys", &keys.join(" "), &self.keys.origin);
        row("require-sigs", &self.require_sigs.value, &self.require_sigs.origin);
        match &self.listings {
            Some(listings) => row("listings", &listings.value.name(), &listings.origin),
            None => row("listings", &"as each source allows", &Origin::Default),
        }
        row("prefetch", &self.prefetch.value.name(), &self.prefetch.origin);
        row("package-index", &redact(&self.package_index.value), &self.package_index.origin);
        if let Some(index) = &self.version_index {
            row("version-index", &redact(&index.value), &index.origin);
        }
        row("offline", &self.offline.value, &self.offline.origin);
        row("timeout", &humantime::format_duration(self.timeout.value), &self.timeout.origin);
        row("linger", &humantime::format_duration(self.linger.value), &self.linger.origin);
        row("backend", &self.backend.value.name(), &self.backend.origin);
        self.secret_key
            .iter()
            .for_each(|key| row("secret-key", &key.value.0.display(), &key.origin));
        row("netrc-file", &self.netrc_file.value.display(), &self.netrc_file.origin);
        self.ssl_cert_file
            .iter()
            .for_each(|it| row("ssl-cert-file", &it.value.display(), &it.origin));
        rows
    }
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
