//! narfs's own configuration file.

use std::path::Path;

use narfs_types::PublicKey;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::machine::read_text;
use crate::{Composition, ConfigError};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct ConfigFile {
    pub cache: CacheTable,
    #[serde(deserialize_with = "size")]
    pub memory: Option<u64>,
    pub trusted_public_keys: Option<Vec<PublicKey>>,
    pub require_sigs: Option<bool>,
    pub package_index: Option<String>,
    pub version_index: Option<String>,
    pub offline: Option<bool>,
    pub listings: Option<narfs_cache::Listings>,
    pub prefetch: Option<narfs_cache::Prefetch>,
    #[serde(deserialize_with = "duration")]
    pub timeout: Option<std::time::Duration>,
    #[serde(deserialize_with = "duration_or_zero")]
    pub linger: Option<std::time::Duration>,
    pub backend: Option<crate::Backend>,
    pub secret_key: Option<String>,
    pub netrc_file: Option<String>,
    pub stores: Composition,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CacheTable {
    pub dir: Option<String>,
    #[serde(deserialize_with = "size")]
    pub size: Option<u64>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let text = read_text(path)?;
        // toml's own messages quote the line, which may hold a password.
        let located = |error: &toml::de::Error, key: String| {
            let before =
                &text.as_bytes()[..error.span().map_or(0, |span| span.start).min(text.len())];
            let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
            let error = ConfigError::new(crate::redact(error.message().trim()));
            let error = if key.len() > 1 { error.within(key) } else { error };
            error.within(format_args!("{}:{line}", path.display()))
        };
        let document =
            toml::Deserializer::parse(&text).map_err(|error| located(&error, String::new()))?;
        serde_path_to_error::deserialize(document)
            .map_err(|error| located(error.inner(), error.path().to_string()))
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number or a string")]
enum Quantity {
    Whole(u64),
    Fraction(f64),
    Text(String),
}

fn quantity<'de, D: Deserializer<'de>, T>(
    input: D,
    parse: fn(&str) -> Result<T, ConfigError>,
) -> Result<Option<T>, D::Error> {
    let text = match Quantity::deserialize(input)? {
        Quantity::Whole(number) => number.to_string(),
        Quantity::Fraction(number) => number.to_string(),
        Quantity::Text(text) => text,
    };
    parse(&text).map(Some).map_err(D::Error::custom)
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    quantity(input, crate::parse_size)
}

fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Option<std::time::Duration>, D::Error> {
    quantity(input, crate::parse_duration)
}

fn duration_or_zero<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<std::time::Duration>, D::Error> {
    quantity(input, crate::parse_duration_or_zero)
}
