//! What a published path holds.

use futures_util::TryStreamExt;
use narfs_store_client::{Meter, Offer, SignedIndex, Source};
use narfs_types::{Grounds, TrustPolicy};

use crate::{Origin, folder, key, nar_of, narinfo, path, source};

#[tokio::test]
async fn a_large_path_is_signed_and_reads_the_same_whole_and_by_frames() {
    // The path spans three batches of frames, and no two frames are alike.
    let contents: Vec<u8> = (0..9u32 << 10).flat_map(|n| n.to_le_bytes().repeat(256)).collect();
    let (dir, nar) = (tempfile::tempdir().unwrap(), nar_of(&contents));
    Origin::new(source(&[(1, &contents, &[])])).publish(1, dir.path(), "ours").await.unwrap();

    let (target, narinfo) = (folder(dir.path()), narinfo(dir.path(), &path(1)).unwrap());
    let policy = TrustPolicy::new(vec![key("ours").public_key()]);
    assert_eq!(policy.judge(&narinfo.info, false), Ok(Grounds::Signature));
    let whole = target.nar(&Offer::NarInfo(narinfo.clone()), Meter::default()).await.unwrap();
    assert!(whole.map_ok(Vec::from).try_concat().await.unwrap() == nar);

    let index = target.index(&narinfo, &Meter::default()).await.unwrap();
    let signed = SignedIndex::signed_text(&narinfo.info, index.body_hash());
    assert!(policy.verifies(signed.as_bytes(), index.signature()));
    let (table, tree) = index.decode(nar.len() as u64).unwrap();
    assert!(tree.is_plain_file());
    let file = std::fs::read(dir.path().join(&narinfo.url)).unwrap();
    let open = |frame| {
        let range = table.file_range(frame..frame + 1);
        table.open(frame, &file[range.start as usize..range.end as usize]).unwrap()
    };
    assert!((0..table.count()).map(open).collect::<Vec<_>>().concat() == nar);
}

#[tokio::test]
async fn a_path_whose_nar_does_not_match_its_hash_is_not_published() {
    let (dir, source) = (tempfile::tempdir().unwrap(), source(&[(1, b"right", &[])]));
    let offer = source.offer(path(1).hash()).await.unwrap().unwrap();
    source.insert(offer.info().clone(), nar_of(b"wrong").into());
    let error = Origin::new(source).publish(1, dir.path(), "ours").await.unwrap_err();
    assert!(matches!(error, narfs_publish::PublishError::Fetch(_)), "{error}");
    assert!(crate::snapshot(dir.path()).is_empty());
}
