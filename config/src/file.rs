//! narfs's own configuration file, and what all readers of files share.

use std::io::Read;
use std::path::{Path, PathBuf};

use narfs_types::PublicKey;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::{Composition, ConfigError};

const MAX_FILE_LEN: u64 = 4 << 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct ConfigFile {
    pub cache: CacheTable,
    pub trusted_public_keys: Option<Vec<PublicKey>>,
    pub require_sigs: Option<bool>,
    pub offline: Option<bool>,
    #[serde(deserialize_with = "duration")]
    pub timeout: Option<std::time::Duration>,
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

/// Reads a text file in any encoding that people save one in.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    narfs_types::text::decode(&read_bytes(path)?)
        .map_err(|error| ConfigError::new(error).within(path.display()))
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
    let bytes = match read {
        Ok(len) if len as u64 > MAX_FILE_LEN => {
            Err(ConfigError::new("it is larger than the limit of 4 MiB"))
        }
        Ok(_) => Ok(bytes),
        Err(error) => Err(ConfigError::new(error)),
    };
    bytes.map_err(|error| error.within(path.display()))
}

/// A variable that is set and not empty.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

pub fn expand_home(path: &str) -> PathBuf {
    match (Path::new(path).strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}

/// An XDG base folder: the variable if it is absolute, else `default` under the home folder.
pub fn xdg_dir(name: &str, default: &str) -> Option<PathBuf> {
    let given = variable(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    given.or_else(|| Some(std::env::home_dir()?.join(default)))
}
