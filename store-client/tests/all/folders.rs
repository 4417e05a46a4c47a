//! Writing to, and reading from, a binary cache in a folder.

use std::fs;

use futures_util::TryStreamExt;
use narfs_store_client::{Compression, Meter, Offer, Source, Writer};
use narfs_types::{Hash, HashAlgo};

use crate::{folder, key, narinfo_name, read_nar, sample};

#[tokio::test]
async fn an_added_path_makes_a_complete_cache_and_no_other_file() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let cache = folder(dir.path());
    assert!(cache.is_blank().await.unwrap());
    cache.add(&info, nar.clone()).await.unwrap();

    let entries = fs::read_dir(dir.path()).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    let listing = format!("{}.ls", info.path.hash());
    assert_eq!(names, [&listing, &narinfo_name(&info), "nar", "nix-cache-info"]);

    let reader = folder(dir.path());
    let narinfo = reader.narinfo(info.path.hash()).await.unwrap().unwrap();
    let file = fs::read(dir.path().join(&narinfo.url)).unwrap();
    assert_eq!(narinfo.info, info);
    assert_eq!(narinfo.file_hash, Some(Hash::of(HashAlgo::Sha256, &file)));
    assert_eq!(narinfo.file_size, Some(file.len() as u64));
    assert_eq!(read_nar(&reader, &info).await.unwrap(), *nar);
}

#[tokio::test]
async fn signatures_are_kept_for_the_same_build_and_dropped_for_another() {
    let dir = tempfile::tempdir().unwrap();
    let cache = folder(dir.path());
    let signers_after = async |contents: &[u8], signer: &str| {
        let (mut info, nar) = sample(contents);
        info.sign(&key(signer));
        cache.replace(&info, nar).await.unwrap();
        let stored = cache.narinfo(info.path.hash()).await.unwrap().unwrap().info;
        stored.signatures.iter().map(|it| it.key_name().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(signers_after(b"one build", "a").await, ["a"]);
    assert_eq!(signers_after(b"one build", "b").await, ["a", "b"]);
    assert_eq!(signers_after(b"another build", "c").await, ["c"]);
}

#[tokio::test]
async fn adding_a_path_keeps_its_file_for_as_long_as_it_has_an_index() {
    let (dir, (mut info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let cache = folder(dir.path());
    cache.add(&info, nar.clone()).await.unwrap();
    let mut narinfo = cache.narinfo(info.path.hash()).await.unwrap().unwrap();
    narinfo.extra.insert("NarfsIndex".into(), "nar/index".into());
    cache.put_file("nar/index", b"an index").await.unwrap();
    cache.put_narinfo(&narinfo).await.unwrap();

    info.sign(&key("a"));
    let after_adding = async || {
        let plain = folder(dir.path()).with_compression(Compression::None, None);
        plain.add(&info, nar.clone()).await.unwrap();
        cache.narinfo(info.path.hash()).await.unwrap().unwrap()
    };
    narinfo.info = info.clone();
    assert_eq!(after_adding().await, narinfo);

    fs::remove_file(dir.path().join("nar/index")).unwrap();
    let repaired = after_adding().await;
    assert_eq!((repaired.compression.as_str(), repaired.extra.len()), ("none", 0));
}

#[tokio::test]
async fn adding_a_path_repairs_its_damaged_narinfo() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    fs::write(dir.path().join(narinfo_name(&info)), "damaged").unwrap();
    let cache = folder(dir.path());
    cache.add(&info, nar.clone()).await.unwrap();
    assert_eq!(read_nar(&cache, &info).await.unwrap(), *nar);
}

#[tokio::test]
async fn a_range_gives_exactly_those_bytes_of_the_file() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let cache = folder(dir.path()).with_compression(Compression::None, None);
    cache.add(&info, nar.clone()).await.unwrap();
    let narinfo = cache.narinfo(info.path.hash()).await.unwrap().unwrap();
    for (range, expected) in [(8..21, &nar[8..21]), (100..u64::MAX, &nar[100..])] {
        let chunks = cache.nar_range(&narinfo, range).await.unwrap().unwrap();
        assert_eq!(chunks.map_ok(Vec::from).try_concat().await.unwrap(), expected);
    }
}

#[tokio::test]
async fn a_url_that_leads_out_of_the_folder_is_refused() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let (cache, outside) = (folder(&dir.path().join("cache")), dir.path().join("outside"));
    cache.expect_writes();
    cache.add(&info, nar.clone()).await.unwrap();
    fs::write(&outside, &*nar).unwrap();
    let mut narinfo = cache.narinfo(info.path.hash()).await.unwrap().unwrap();
    let after_a_dot = format!("./{}", outside.display());
    for url in ["../outside", "nar/%2e%2e/%2e%2e/outside", outside.to_str().unwrap(), &after_a_dot]
    {
        narinfo.url = url.into();
        let result = cache.nar(&Offer::NarInfo(narinfo.clone()), Meter::default()).await;
        assert!(result.err().unwrap().to_string().contains("leads out of the cache"), "{url}");
    }
}

#[tokio::test]
async fn a_narinfo_that_cannot_be_read_is_not_written_over() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let narinfo = dir.path().join(narinfo_name(&info));
    // A link to itself fails to open even for root.
    std::os::unix::fs::symlink(&narinfo, &narinfo).unwrap();
    assert!(folder(dir.path()).add(&info, nar).await.is_err());
    assert!(narinfo.is_symlink());
}
