use std::sync::Arc;

use narfs_store_client::{Chain, Store};
use serde::Deserialize;

use crate::{ConfigError, Recipe, StoreBuilder, StoreEnvironment};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChainConfig {
    stores: Vec<String>,
}

impl Recipe<dyn Store, StoreEnvironment> for ChainConfig {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        if self.stores.is_empty() {
            return Err(ConfigError::new("`stores` is empty; list names or URLs in it"));
        }
        let members = self.stores.iter().map(|member| builder.resolve_key("stores", member));
        Ok(Arc::new(Chain::new(members.collect::<Result<_, _>>()?)))
    }
}
