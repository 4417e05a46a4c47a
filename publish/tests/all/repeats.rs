//! Publishing to a cache that already has a path.

use narfs_store_client::SignedIndex;

use crate::{Origin, narinfo, path, snapshot, source};

#[tokio::test]
async fn a_second_run_writes_nothing() {
    let origin = Origin::new(source(&[(1, b"a", &[]), (2, b"b", &[1])]));
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(origin.publish(1, dir.path(), "ours").await.unwrap(), 1);
    assert_eq!(origin.publish(2, dir.path(), "ours").await.unwrap(), 1);
    let before = snapshot(dir.path());
    assert_eq!(origin.publish(2, dir.path(), "ours").await.unwrap(), 0);
    assert_eq!(snapshot(dir.path()), before);
}

#[tokio::test]
async fn another_build_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    Origin::new(source(&[(1, b"first", &[])])).publish(1, dir.path(), "theirs").await.unwrap();
    let before = snapshot(dir.path());
    let rebuilt = Origin::new(source(&[(1, b"second", &[]), (2, b"b", &[1])]));
    assert_eq!(rebuilt.publish(1, dir.path(), "ours").await.unwrap(), 0);
    assert_eq!(snapshot(dir.path()), before);
    // A path that refers to it is still published.
    assert_eq!(rebuilt.publish(2, dir.path(), "ours").await.unwrap(), 1);
}

#[tokio::test]
async fn a_new_key_adds_its_signature_and_keeps_the_earlier_ones() {
    let (origin, dir) = (Origin::new(source(&[(1, b"a", &[])])), tempfile::tempdir().unwrap());
    origin.publish(1, dir.path(), "old").await.unwrap();
    assert_eq!(origin.publish(1, dir.path(), "new").await.unwrap(), 1);
    let signatures = narinfo(dir.path(), &path(1)).unwrap().info.signatures;
    assert_eq!(
        Vec::from_iter(signatures.iter().map(|it| it.key_name())),
        ["new", "old", "upstream"]
    );
}

#[tokio::test]
async fn a_lost_index_is_written_again() {
    let (origin, dir) = (Origin::new(source(&[(1, b"a", &[])])), tempfile::tempdir().unwrap());
    origin.publish(1, dir.path(), "ours").await.unwrap();
    let published = narinfo(dir.path(), &path(1)).unwrap();
    let index = dir.path().join(SignedIndex::url_in(&published).unwrap());
    std::fs::remove_file(&index).unwrap();
    assert_eq!(origin.publish(1, dir.path(), "ours").await.unwrap(), 1);
    assert!(index.exists());
}
