use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ConfigError;

/// How a run gets its lazy store.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Backend {
    /// By FUSE if that can be had, and otherwise by unpacking.
    Auto,
    /// By a mount.
    Fuse,
    /// As plain files, each store path when a program first names it.
    Unpack,
}

impl Backend {
    /// Its name in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Fuse => "fuse",
            Self::Unpack => "unpack",
        }
    }
}

impl FromStr for Backend {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let mut all = [Self::Auto, Self::Fuse, Self::Unpack].into_iter();
        all.find(|it| it.name().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
            ConfigError::new(format_args!(
                "invalid backend {text:?}: expected auto, fuse or unpack"
            ))
        })
    }
}
