use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_custom_source_with_file_access_is_read_in_part() {
    let (setup, nar) = (Setup::new(), nar_of_noise(1, 200 * FRAME_LEN));
    let (cache, path) = (setup.open(), setup.source.publish("one", &nar));
    let entry = cache.fetch(in_part(&path)).await.unwrap();
    assert!(entry.summary().is_partial());
    let read = cache.read(&entry, 5_000_000..5_001_000).await.unwrap();
    assert_eq!(read, nar[5_000_000..5_001_000]);
    assert_eq!((setup.source.count("nar"), setup.source.count("range")), (0, 1));
    assert!(cache.activity().bytes_downloaded < nar.len() as u64 / 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_in_any_order_give_the_bytes_of_the_nar() {
    for seed in 0..8 {
        let (setup, nar) = (Setup::new(), nar_of_noise(seed, 40 * FRAME_LEN));
        let (cache, path) = (setup.open(), setup.source.publish("one", &nar));
        let entry = cache.fetch(in_part(&path)).await.unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..40 {
            let start = rng.usize(..nar.len());
            let end = nar.len().min(start + rng.usize(..3 * FRAME_LEN));
            let read = cache.read(&entry, start as u64..end as u64).await.unwrap();
            assert!(read == nar[start..end], "seed {seed}: {start}..{end}");
        }
        assert!(cache.activity().bytes_downloaded < nar.len() as u64 * 101 / 100, "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_frame_is_an_error_offline() {
    let (setup, nar) = (Setup::new(), nar_of_noise(1, 10 * FRAME_LEN));
    let path = setup.source.publish("one", &nar);
    setup.open().fetch(in_part(&path)).await.unwrap();
    let offline = setup.open_offline();
    let entry = offline.fetch(in_part(&path)).await.unwrap();
    let error = offline.read(&entry, 0..100).await.unwrap_err();
    assert!(error.to_string().contains("only a part"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partial_entry_that_is_cut_short_while_open_is_fetched_again() {
    let (setup, nar) = (Setup::new(), nar_of_noise(1, 200 * FRAME_LEN));
    let (cache, path) = (setup.open(), setup.source.publish("one", &nar));
    let entry = cache.fetch(in_part(&path)).await.unwrap();
    std::fs::write(cache.dir().join("paths").join(path.hash().as_str()), "").unwrap();
    assert_eq!(cache.read(&entry, 5_000..6_000).await.unwrap(), nar[5_000..6_000]);
}
