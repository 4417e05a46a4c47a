//! Registers a new type of store beside the built-in ones, and mounts it.
//!
//! `cargo run --example custom_store` needs /dev/fuse, and no Nix.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use narfs_cache::{Cache, CacheOptions};
use narfs_config::{
    Composition, ConfigError, Recipe, StoreBuilder, StoreEnvironment, builtin_stores,
};
use narfs_fs::{MountPoint, Session, SessionOptions};
use narfs_store_client::{Meter, NarStream, Offer, Source, Store, StoreError};
use narfs_types::{CAHash, CAMethod, NarHash, PathInfo, StorePathHash, TrustPolicy};

/// What `type = "notes"` means: a store with one file for each note.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct NotesConfig {
    notes: HashMap<String, String>,
}

struct Notes(HashMap<StorePathHash, (PathInfo, Bytes)>);

/// The path follows from the content, so narfs can verify it without a signature.
fn note(name: &str, text: &str) -> anyhow::Result<(PathInfo, Bytes)> {
    let mut writer = narfs_nar::Writer::new(Vec::new())?;
    writer.file(b"", false, text.len() as u64, text.as_bytes())?;
    let nar = writer.finish()?;
    let ca = CAHash::new(CAMethod::Nar, NarHash::of(&nar).into())?;
    let info = PathInfo::new(ca.store_path(name, [], false)?, NarHash::of(&nar), nar.len() as u64);
    Ok((PathInfo { ca: Some(ca), ..info }, nar.into()))
}

impl Recipe<dyn Store, StoreEnvironment> for NotesConfig {
    fn build(self, _: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        let notes =
            self.notes.iter().map(|(name, text)| note(name, text).map(|it| (it.0.path.hash(), it)));
        Ok(Arc::new(Notes(notes.collect::<anyhow::Result<_>>().map_err(ConfigError::new)?)))
    }
}

#[async_trait]
impl Source for Notes {
    fn name(&self) -> &str {
        "notes"
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        Ok(self.0.get(&hash).map(|(info, _)| Offer::Info(info.clone())))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        let (_, nar) = self
            .0
            .get(&offer.info().path.hash())
            .ok_or_else(|| StoreError::permanent("no such note"))?;
        meter.add(nar.len());
        Ok(stream::iter([Ok(nar.clone())]).boxed())
    }
}

const STORES: &str = r#"
root = { type = "combined", near = "memory://", far = "mine" }
mine = { type = "notes", notes = { greeting = "Hello from a store of our own!" } }
"#;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut registry = builtin_stores();
    registry.register::<NotesConfig>("notes");
    let store =
        registry.build(&toml::from_str::<Composition>(STORES)?, &StoreEnvironment::default())?;

    let (cache_dir, store_dir) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let cache = Cache::open(
        CacheOptions::new(cache_dir.path().into(), TrustPolicy::new(Vec::new())),
        Some(store),
    )?;
    let expected = "Hello from a store of our own!";
    let file = store_dir.path().join(note("greeting", expected)?.0.path.base_name());

    let (mount, connection) = MountPoint::claim(store_dir.path())?.mount(false)?;
    let session = Session::start(connection, cache, SessionOptions::default())?;
    let text = tokio::fs::read_to_string(&file).await;
    mount.detach()?;
    session.ended().await?;

    anyhow::ensure!(text? == expected, "the mount showed another text");
    println!("{}: {expected}", file.display());
    Ok(())
}
