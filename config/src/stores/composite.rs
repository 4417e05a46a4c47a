use std::sync::Arc;

use narfs_store_client::{Chain, Combined, Store};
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CombinedConfig {
    #[serde(alias = "local")]
    near: String,
    #[serde(alias = "remote")]
    far: String,
}

impl Recipe<dyn Store, StoreEnvironment> for CombinedConfig {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        let (near, far) =
            (builder.resolve_key("near", &self.near)?, builder.resolve_key("far", &self.far)?);
        Ok(Arc::new(Combined::new(near, far)))
    }
}
