use std::sync::Arc;

use futures_util::future::try_join_all;
use narfs_cache::FetchError;
use narfs_types::TrustPolicy;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn callers_share_one_download_and_the_next_process_needs_none() {
    let (setup, nar) = (Setup::new(), nar_of_noise(1, 100_000));
    let (cache, path) = (setup.open(), setup.source.add("one", &nar));
    let entries = try_join_all((0..20).map(|_| cache.get(&path))).await.unwrap();
    assert_eq!(setup.source.count("nar"), 1);
    assert!(!entries[0].summary().is_partial());

    let offline = setup.open_offline();
    let entry = offline.get(&path).await.unwrap();
    assert_eq!(offline.read(&entry, 0..u64::MAX).await.unwrap(), nar);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_path_is_absent_only_if_every_source_says_so() {
    let (setup, second) = (Setup::new(), Arc::new(CustomSource::default()));
    let cache = setup.open_with(&second);
    assert!(matches!(cache.get(&path_named("one")).await, Err(FetchError::NotFound(_))));
    *second.is_down.lock() = true;
    let Err(FetchError::Failed { cause, .. }) = cache.get(&path_named("two")).await else {
        panic!("a failure was taken for an absence");
    };
    assert_eq!(cause, "custom: it is down");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_nar_is_not_kept_and_the_next_source_delivers() {
    let (setup, second) = (Setup::new(), Arc::new(CustomSource::default()));
    let nar = nar_of_noise(1, 1000);
    let path = setup.source.add("one", &nar);
    setup.source.files.lock().insert("one".into(), nar_of_noise(2, 1000));
    let alone = setup.open();
    assert!(matches!(alone.get(&path).await, Err(FetchError::Failed { .. })));
    assert!(!alone.contains(&path));

    second.add("one", &nar);
    let cache = setup.open_with(&second);
    assert_eq!(cache.read(&cache.get(&path).await.unwrap(), 0..u64::MAX).await.unwrap(), nar);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_entry_is_judged_anew_by_the_keys_of_each_user() {
    let mut setup = Setup::new();
    let path = setup.source.add("one", &nar_of_noise(1, 1000));
    setup.open().get(&path).await.unwrap();
    setup.options.policy = TrustPolicy::new(Vec::new());
    let error = setup.open_offline().get(&path).await.unwrap_err();
    assert!(error.to_string().contains("signed only by example-1"), "{error}");
}
