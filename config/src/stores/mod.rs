//! The built-in types of store.

mod binary_cache;
mod composite;
mod daemon;
mod memory;
mod params;

use std::path::PathBuf;
use std::time::Duration;

use narfs_store_client::{SourceOptions, Store};

pub(crate) use daemon::default_socket;
pub(crate) use params::{IGNORED_PARAMS, parse_bool};

use crate::{Builder, Registry};

/// A registry of stores.
pub type StoreRegistry = Registry<dyn Store, StoreEnvironment>;
/// What a store's [`Recipe`](crate::Recipe) is given.
pub type StoreBuilder<'a> = Builder<'a, dyn Store, StoreEnvironment>;

/// The settings that apply to every store.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct StoreEnvironment {
    /// How long a source may make no progress.
    pub timeout: Duration,
    /// Where to find passwords for HTTP. The file need not exist.
    pub netrc_file: Option<PathBuf>,
    /// The PEM file of the certificates to trust, if not the system's.
    pub ssl_cert_file: Option<PathBuf>,
    /// The folder that relative paths in a [`Composition`](crate::Composition) start from.
    pub base_dir: PathBuf,
}

impl Default for StoreEnvironment {
    fn default() -> Self {
        Self {
            timeout: SourceOptions::default().timeout,
            netrc_file: None,
            ssl_cert_file: None,
            base_dir: PathBuf::new(),
        }
    }
}

impl StoreEnvironment {
    fn source_options(&self, trusted: Option<bool>, priority: Option<i64>) -> SourceOptions {
        let mut options = SourceOptions::default();
        (options.trusted, options.priority, options.timeout) = (trusted, priority, self.timeout);
        options.roots_file = self.ssl_cert_file.clone();
        options
    }
}

impl StoreBuilder<'_> {
    /// A relative path starts from the configuration file's folder only if that file gave it.
    fn path(&self, text: &str) -> PathBuf {
        let path = crate::machine::expand_home(text);
        if self.is_in_composition() { self.environment().base_dir.join(path) } else { path }
    }
}

/// A registry with the built-in types, to which more can be added.
pub fn builtin_stores() -> StoreRegistry {
    let mut registry = StoreRegistry::default();
    registry
        .register::<daemon::DaemonConfig>("daemon")
        .register_scheme::<daemon::DaemonConfig>("unix")
        .register_scheme::<daemon::DaemonConfig>("ssh-ng")
        .register::<binary_cache::HttpConfig>("http")
        .register_scheme::<binary_cache::HttpConfig>("http")
        .register_scheme::<binary_cache::HttpConfig>("https")
        .register::<binary_cache::FileConfig>("file")
        .register_scheme::<binary_cache::FileConfig>("file")
        .register::<binary_cache::S3Config>("s3")
        .register_scheme::<binary_cache::S3Config>("s3")
        .register::<memory::MemoryConfig>("memory")
        .register_scheme::<memory::MemoryConfig>("memory")
        .register::<composite::CombinedConfig>("combined")
        .register::<composite::ChainConfig>("chain");
    registry
}
