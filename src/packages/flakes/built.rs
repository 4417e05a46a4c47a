//! Copying what Nix has built out of the overlay, so that any run can have it.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use narfs_cache::Cache;
use narfs_config::Settings;
use narfs_publish::OverlayStore;
use narfs_store_client::Source;
use narfs_types::StorePath;

/// Copies the roots and what they refer to, as far as no source has supplied it.
pub fn keep(overlay: &Path, mut wanted: Vec<StorePath>, settings: &Settings) -> Result<()> {
    let (overlay, target) = (Arc::new(OverlayStore::open(overlay)?), settings.built_paths());
    let writer = target.writer().context("its folder is read-only")?;
    // A cache checks each NAR against what Nix has recorded.
    let (scratch, mut options) =
        (tempfile::tempdir_in(settings.flakes_dir())?, settings.cache_options());
    options.dir = scratch.path().join("cache");
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (cache, mut seen) = (Cache::open(options, Some(overlay.clone()))?, BTreeSet::new());
        while let Some(path) = wanted.pop() {
            let Some(offer) =
                overlay.offer(path.hash()).await?.filter(|_| seen.insert(path.clone()))
            else {
                continue;
            };
            wanted.extend(offer.info().other_references().cloned());
            if target.offer(path.hash()).await?.is_none() {
                writer.add(offer.info(), cache.get(&path).await?).await?;
            }
        }
        cache.close().await;
        Ok(())
    })
}
