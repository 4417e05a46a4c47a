use std::sync::Arc;

use narfs_store_client::{Memory, Store};
use serde::Deserialize;
use url::Url;

use super::params::Params;
use crate::{ConfigError, Recipe, StoreBuilder, StoreEnvironment};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MemoryConfig {
    trusted: Option<bool>,
    priority: Option<i64>,
}

impl TryFrom<Url> for MemoryConfig {
    type Error = ConfigError;

    fn try_from(url: Url) -> Result<Self, ConfigError> {
        Params::parse(&url, |params| {
            Ok(Self { trusted: params.boolean("trusted")?, priority: params.number("priority")? })
        })
    }
}

impl Recipe<dyn Store, StoreEnvironment> for MemoryConfig {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        Ok(Arc::new(Memory::new(builder.environment().source_options(self.trusted, self.priority))))
    }
}
