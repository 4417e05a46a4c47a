use std::io::ErrorKind;
use std::sync::Arc;

use narfs_store_client::{
    BinaryCache, Compression, HttpOptions, Netrc, S3Options, SourceOptions, Store,
};
use serde::Deserialize;
use url::Url;

use super::params::{Params, decode};
use crate::machine::read_secret_key;
use crate::{ConfigError, Recipe, StoreBuilder, StoreEnvironment, parse_store_url};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct HttpConfig {
    url: String,
    tls_certificate: Option<String>,
    tls_private_key: Option<String>,
    trusted: Option<bool>,
    priority: Option<i64>,
}

impl TryFrom<Url> for HttpConfig {
    type Error = ConfigError;

    fn try_from(url: Url) -> Result<Self, ConfigError> {
        Ok(Self {
            url: url.into(),
            tls_certificate: None,
            tls_private_key: None,
            trusted: None,
            priority: None,
        })
    }
}

impl Recipe<dyn Store, StoreEnvironment> for HttpConfig {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        let (environment, url) = (builder.environment(), parse_store_url(&self.url)?);
        if !matches!(url.scheme(), "http" | "https") {
            return Err(ConfigError::new("`url` must start with http:// or https://"));
        }
        let mut http = HttpOptions::new(url.clone());
        // The `url` of a table may have parameters too. The table's own keys override them.
        let options = Params::parse(&url, |params| {
            let certificate = self.tls_certificate.or(params.text("tls-certificate"));
            let key = self.tls_private_key.or(params.text("tls-private-key"));
            http.identity = certificate.iter().chain(&key).map(|file| builder.path(file)).collect();
            // These two are about writing, which narfs does not do over HTTP.
            let _ = ["compression", "secret-key"].map(|key| params.text(key));
            Ok(environment.source_options(
                self.trusted.or(params.boolean("trusted")?),
                self.priority.or(params.number("priority")?),
            ))
        })?;
        (http.netrc, http.netrc_file) = (read_netrc(environment)?, environment.netrc_file.clone());
        Ok(Arc::new(BinaryCache::http(http, options)))
    }
}

/// Reads the netrc file. One that cannot be opened or parsed counts as empty, and a 401 says why.
fn read_netrc(environment: &StoreEnvironment) -> Result<Netrc, ConfigError> {
    let Some(file) = &environment.netrc_file else { return Ok(Netrc::default()) };
    Netrc::read(file).or_else(|error| {
        match error.kind() {
            ErrorKind::FileTooLarge => return Err(ConfigError::new(error).within(file.display())),
            // Nix's own file is often for root alone.
            ErrorKind::PermissionDenied => {}
            _ => tracing::warn!("ignoring {}: {error}", file.display()),
        }
        Ok(Netrc::default())
    })
}

/// Adds the key of a store's `secret-key`. Reading the store needs none, so a bad one is a warning.
fn with_secret_key(
    mut options: SourceOptions,
    file: Option<String>,
    builder: &StoreBuilder<'_>,
) -> SourceOptions {
    options.secret_key = file.and_then(|file| {
        let read = read_secret_key(builder.path(&file));
        read.inspect_err(|error| tracing::warn!("ignoring a store's secret-key: {error}"))
            .ok()
            .map(|it| it.1)
    });
    options
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct FileConfig {
    #[serde(alias = "dir")]
    path: String,
    compression: Option<String>,
    compression_level: Option<i32>,
    secret_key: Option<String>,
    trusted: Option<bool>,
    priority: Option<i64>,
}

impl TryFrom<Url> for FileConfig {
    type Error = ConfigError;

    fn try_from(url: Url) -> Result<Self, ConfigError> {
        let path = Some(decode(url.path().trim_end_matches('/'))).filter(|path| !path.is_empty());
        Params::parse(&url, |params| {
            Ok(Self {
                path: path.ok_or_else(|| ConfigError::new("expected file:///DIR"))?,
                compression: params.text("compression"),
                compression_level: params.number("compression-level")?,
                secret_key: params.text("secret-key"),
                trusted: params.boolean("trusted")?,
                priority: params.number("priority")?,
            })
        })
    }
}

impl Recipe<dyn Store, StoreEnvironment> for FileConfig {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        let environment = builder.environment();
        let cache = BinaryCache::folder(
            builder.path(&self.path),
            with_secret_key(
                environment.source_options(self.trusted, self.priority),
                self.secret_key,
                builder,
            ),
        );
        with_compression(cache, self.compression, self.compression_level)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct S3Config {
    bucket: String,
    prefix: Option<String>,
    region: Option<String>,
    endpoint: Option<String>,
    scheme: Option<String>,
    profile: Option<String>,
    addressing_style: Option<String>,
    instance_credentials: Option<bool>,
    compression: Option<String>,
    compression_level: Option<i32>,
    secret_key: Option<String>,
    trusted: Option<bool>,
    priority: Option<i64>,
}

impl TryFrom<Url> for S3Config {
    type Error = ConfigError;

    fn try_from(url: Url) -> Result<Self, ConfigError> {
        Params::parse(&url, |params| {
            Ok(Self {
                bucket: url
                    .host_str()
                    .ok_or_else(|| ConfigError::new("expected s3://BUCKET"))?
                    .to_owned(),
                prefix: Some(decode(url.path())),
                region: params.text("region"),
                endpoint: params.text("endpoint"),
                scheme: params.text("scheme"),
                profile: params.text("profile"),
                addressing_style: params.text("addressing-style"),
                instance_credentials: params.boolean("instance-credentials")?,
                compression: params.text("compression"),
                compression_level: params.number("compression-level")?,
                secret_key: params.text("secret-key"),
                trusted: params.boolean("trusted")?,
                priority: params.number("priority")?,
            })
        })
    }
}

impl Recipe<dyn Store, StoreEnvironment> for S3Config {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        let mut s3 = S3Options::default();
        s3.virtual_hosted = match self.addressing_style.as_deref() {
            None | Some("auto") => None,
            Some("path") => Some(false),
            Some("virtual") => Some(true),
            Some(_) => {
                return Err(ConfigError::new(
                    "addressing-style must be one of `auto`, `path`, `virtual`",
                ));
            }
        };
        (s3.bucket, s3.prefix) = (self.bucket, self.prefix.unwrap_or_default());
        (s3.region, s3.endpoint, s3.scheme, s3.profile) =
            (self.region, self.endpoint, self.scheme, self.profile);
        s3.instance_credentials = self.instance_credentials.unwrap_or(false);
        // With valid names, a fault lies in AWS's profile or variables. An error with a location
        // does not count as wrong usage.
        let has_valid_names = s3.has_valid_names();
        let locate = |error| match has_valid_names {
            true => ConfigError::new(error).within("the settings for S3"),
            false => ConfigError::new(error),
        };
        let environment = builder.environment();
        let options = environment.source_options(self.trusted, self.priority);
        let cache = BinaryCache::s3(s3, with_secret_key(options, self.secret_key, builder));
        with_compression(cache.map_err(locate)?, self.compression, self.compression_level)
    }
}

/// Sets the compression for writing. `br` falls back on the default, so that the URL which Nix
/// wrote a cache with also works for reading it.
fn with_compression(
    cache: BinaryCache,
    name: Option<String>,
    level: Option<i32>,
) -> Result<Arc<dyn Store>, ConfigError> {
    let compression: Option<Compression> =
        name.map(|name| name.parse()).transpose().map_err(ConfigError::new)?;
    let compression = compression.filter(|it| it.is_writable()).unwrap_or(Compression::Zstd);
    Ok(Arc::new(cache.with_compression(compression, level)))
}
