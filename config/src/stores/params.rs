use std::collections::BTreeMap;
use std::str::FromStr;

use url::Url;

use crate::ConfigError;

/// Parameters that Nix knows, and that make no difference to narfs.
pub const IGNORED_PARAMS: [&str; 20] = [
    "log-compression",
    "write-debug-info",
    "index-debug-info",
    "local-nar-cache",
    "buffer-size",
    "multipart-chunk-size",
    "multipart-threshold",
    "max-connection-age",
    "want-mass-query",
    "real",
    "root",
    "state",
    "log",
    "path-info-cache-size",
    "system-features",
    "write-nar-listing",
    "narinfo-compression",
    "ls-compression",
    "parallel-compression",
    "multipart-upload",
];

/// The parameters of a store URL.
pub struct Params(BTreeMap<String, String>);

impl Params {
    /// Passes the parameters of `url` to `take`. Any that it leaves get a warning, as in Nix.
    pub fn parse<T>(
        url: &Url,
        take: impl FnOnce(&mut Self) -> Result<T, ConfigError>,
    ) -> Result<T, ConfigError> {
        // The query is split here, since `query_pairs` would turn a `+` into a space.
        let pairs = url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let mut params = Self(pairs.map(|(key, value)| (decode(key), decode(value))).collect());
        if let Some(dir) =
            params.text("store").filter(|dir| dir.trim_end_matches('/') != narfs_types::STORE_DIR)
        {
            return Err(ConfigError::new(format_args!("narfs serves only /nix/store, not {dir}")));
        }
        let taken = take(&mut params)?;
        for key in params.0.keys().filter(|key| !IGNORED_PARAMS.contains(&key.as_str())) {
            tracing::warn!("ignoring the unknown store parameter {key:?}");
        }
        Ok(taken)
    }

    pub fn text(&mut self, key: &str) -> Option<String> {
        self.0.remove(key).filter(|value| !value.is_empty())
    }

    pub fn boolean(&mut self, key: &str) -> Result<Option<bool>, ConfigError> {
        self.0
            .remove(key)
            .map(|text| parse_bool(&text).map_err(|error| error.within(key)))
            .transpose()
    }

    pub fn number<T: FromStr>(&mut self, key: &str) -> Result<Option<T>, ConfigError> {
        let invalid = |text| {
            ConfigError::new(format_args!("expected a whole number, found {text:?}")).within(key)
        };
        self.0.remove(key).map(|text| text.parse().map_err(|_| invalid(text))).transpose()
    }
}

pub fn decode(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

pub fn parse_bool(text: &str) -> Result<bool, ConfigError> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "1" => Ok(true),
        "false" | "no" | "0" => Ok(false),
        _ => Err(ConfigError::new(format_args!("expected true or false, found {text:?}"))),
    }
}
