//! Settings from flags, the environment, TOML and nix.conf, and the stores that they describe.
//!
//! [`Settings`] says what is in force, and where it came from. A [`Registry`] builds the stores,
//! and accepts new store types.
//!
//! ```
//! use narfs_config::{Composition, StoreEnvironment, builtin_stores};
//!
//! let stores: Composition = toml::from_str(r#"root = { type = "daemon", socket = "/run/nix.sock" }"#)?;
//! let store = builtin_stores().build(&stores, &StoreEnvironment::default())?;
//! assert_eq!(store.sources()[0].name(), "unix:///run/nix.sock");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod backend;
mod error;
mod file;
mod machine;
mod nix_conf;
mod registry;
mod settings;
mod stores;
mod units;
mod urls;

pub use backend::Backend;
pub use error::ConfigError;
pub use machine::{runtime_dir, xdg_dir};
pub use nix_conf::NixConf;
pub use registry::{Builder, Composition, Recipe, Registry};
pub use settings::{Origin, Overrides, Setting, Settings};
pub use stores::{StoreBuilder, StoreEnvironment, StoreRegistry, builtin_stores};
pub use units::{format_size, parse_duration, parse_duration_or_zero, parse_size};
pub use url::Url;
pub use urls::{parse_store_url, redact};
