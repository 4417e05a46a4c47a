//! The store that keeps the converted paths.

mod own_folder;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use lru::LruCache;
use narfs_store_client::{BinaryCache, Combined, FileAccess, Route, Source, Store, StoreError};
use parking_lot::Mutex;

pub use own_folder::OwnFolder;

use crate::content::{self, Chunks};

const REMEMBERED_LENS: NonZeroUsize = NonZeroUsize::new(16 << 10).unwrap();

/// Where converted paths are written, and read from.
pub enum Converted {
    /// A part of the cache folder.
    Own(Arc<OwnFolder>),
    /// The `near` store of a combined one, which other servers may share.
    Shared(Shared),
}

pub struct Shared {
    source: Arc<dyn Source>,
    /// The lengths of files, each of which takes a request to learn.
    lens: Mutex<LruCache<String, u64>>,
}

/// A file that was there a moment ago.
pub struct StoredFile {
    pub len: u64,
    place: Place,
}

enum Place {
    Open(Arc<std::fs::File>),
    Remote(Arc<dyn Source>, String),
}

impl Converted {
    /// Takes the binary cache to which all else of `store` is written through, or else puts `own` in
    /// front of it. Also gives the store that the cache is to use.
    pub async fn choose(store: Option<Arc<dyn Store>>, own: OwnFolder) -> (Self, Arc<dyn Store>) {
        let own = Arc::new(own);
        let Some(store) = store else { return (Self::Own(own.clone()), own) };
        match shared_target(&store.clone().routes().await) {
            Some(source) => {
                let lens = Mutex::new(LruCache::sparse(REMEMBERED_LENS));
                (Self::Shared(Shared { source, lens }), store)
            }
            None => (Self::Own(own.clone()), Arc::new(Combined::new(own, store))),
        }
    }

    /// The same, as one of the cache's sources.
    pub fn source(&self) -> Arc<dyn Source> {
        match self {
            Self::Own(own) => own.clone(),
            Self::Shared(shared) => shared.source.clone(),
        }
    }

    pub(crate) async fn find(&self, name: &str) -> Result<Option<StoredFile>, StoreError> {
        let Shared { source, lens } = match self {
            Self::Own(own) => {
                let found = own.open(name).await?;
                return Ok(found.map(|(file, len)| StoredFile { len, place: Place::Open(file) }));
            }
            Self::Shared(shared) => shared,
        };
        let known = lens.lock().get(name).copied();
        let len = if known.is_some() { known } else { files_of(source)?.file_len(name).await? };
        // The other files are not named after their contents, and so may change.
        if let Some(len) = len.filter(|_| known.is_none() && name.starts_with("nar/")) {
            lens.lock().put(name.into(), len);
        }
        Ok(len.map(|len| StoredFile { len, place: Place::Remote(source.clone(), name.into()) }))
    }

    /// Has the next [`find`](Self::find) look again.
    pub(crate) fn forget(&self, name: &str) {
        if let Self::Shared(shared) = self {
            shared.lens.lock().pop(name);
        }
    }
}

impl StoredFile {
    pub async fn read(self, range: Range<u64>) -> Result<Chunks, StoreError> {
        match self.place {
            Place::Open(file) => Ok(content::of_file(file, range)),
            Place::Remote(source, name) => {
                let chunks = files_of(&source)?.range(&name, range).await?;
                let chunks =
                    chunks.ok_or_else(|| StoreError::permanent("it has ignored a range"))?;
                Ok(chunks.err_into().boxed())
            }
        }
    }
}

fn files_of(source: &Arc<dyn Source>) -> Result<&BinaryCache, StoreError> {
    source.binary_cache().ok_or_else(|| StoreError::permanent("it is no binary cache"))
}

/// A store must not get paths from a source that the user has kept apart from it.
fn shared_target(routes: &[Route]) -> Option<Arc<dyn Source>> {
    let (Route { source: first, .. }, rest @ [_, ..]) = routes.split_first()? else { return None };
    let is_copied = |route: &Route| route.copy_to.iter().any(|it| Arc::ptr_eq(it, first));
    (first.binary_cache().is_some() && rest.iter().all(is_copied)).then(|| first.clone())
}

#[cfg(test)]
mod tests {
    use narfs_store_client::{Chain, Memory, SourceOptions};

    use super::*;

    #[tokio::test]
    async fn only_a_binary_cache_that_gets_the_paths_of_all_other_sources_is_shared() {
        let folder = || Arc::new(BinaryCache::folder("/none".into(), SourceOptions::default()));
        let memory = || Arc::new(Memory::default());
        let is_shared =
            async |store: Arc<dyn Store>| shared_target(&store.routes().await).is_some();
        let combined = || Arc::new(Combined::new(folder(), memory()));
        assert!(is_shared(combined()).await);
        assert!(!is_shared(folder()).await);
        assert!(!is_shared(Arc::new(Combined::new(memory(), folder()))).await);
        assert!(!is_shared(Arc::new(Chain::new(vec![combined(), memory()]))).await);
    }
}
