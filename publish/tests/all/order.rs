//! A path becomes visible only when all that it needs is in place.

use std::cell::Cell;

use async_trait::async_trait;
use narfs_publish::{PublishError, publish};
use narfs_store_client::{Memory, Meter, NarStream, Offer, SignedIndex, Source, StoreError};
use narfs_types::{StorePath, StorePathHash};
use tokio::sync::watch;

use crate::{Origin, folder, key, narinfo, path, source};

/// A source that holds back the NAR of one path until it is released.
struct Delayed {
    source: Memory,
    delayed: StorePath,
    is_released: watch::Receiver<bool>,
}

#[async_trait]
impl Source for Delayed {
    fn name(&self) -> &str {
        "delayed"
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        self.source.offer(hash).await
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        if offer.info().path == self.delayed {
            self.is_released.clone().wait_for(|is_released| *is_released).await.unwrap();
        }
        self.source.nar(offer, meter).await
    }
}

#[tokio::test]
async fn a_narinfo_waits_for_those_of_its_references() {
    // Path 3 needs 2, which needs 1. Path 1 arrives only once the unrelated path 4 is published.
    let source = source(&[(1, b"a", &[]), (2, b"b", &[1, 2]), (3, b"c", &[2]), (4, b"d", &[])]);
    let (release, is_released) = watch::channel(false);
    let origin = Origin::new(Delayed { source, delayed: path(1), is_released });
    let closure = origin.cache.closure(&[path(3), path(4)]).await.unwrap();
    let (dir, calls) = (tempfile::tempdir().unwrap(), Cell::new(0));
    let on_path_done = || {
        for visible in closure.iter().filter_map(|info| narinfo(dir.path(), &info.path)) {
            for reference in &visible.info.references {
                assert!(narinfo(dir.path(), reference).is_some(), "{reference} comes too late");
            }
        }
        calls.set(calls.get() + 1);
        release.send_replace(true);
    };
    let target = folder(dir.path());
    let written = publish(&origin.cache, &target, &key("ours"), &closure, on_path_done).await;
    assert_eq!((written.unwrap(), calls.get()), (4, 4));
}

#[tokio::test]
async fn no_narinfo_is_written_if_the_nar_or_the_index_cannot_be() {
    let (origin, first) = (Origin::new(source(&[(1, b"a", &[])])), tempfile::tempdir().unwrap());
    origin.publish(1, first.path(), "ours").await.unwrap();
    let published = narinfo(first.path(), &path(1)).unwrap();
    for name in [&published.url, SignedIndex::url_in(&published).unwrap()] {
        // A file cannot replace a folder of the same name.
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(dir.path().join(name)).unwrap();
        let error = origin.publish(1, dir.path(), "ours").await.unwrap_err();
        assert!(matches!(&error, PublishError::Write(failed, _) if *failed == path(1)), "{error}");
        assert_eq!(narinfo(dir.path(), &path(1)), None);
    }
}

#[tokio::test]
async fn a_cycle_of_references_is_published() {
    let origin = Origin::new(source(&[(1, b"a", &[2]), (2, b"b", &[1])]));
    let dir = tempfile::tempdir().unwrap();
    let published = origin.publish(1, dir.path(), "ours");
    let limit = std::time::Duration::from_secs(60);
    assert_eq!(tokio::time::timeout(limit, published).await.expect("a deadlock").unwrap(), 2);
}
