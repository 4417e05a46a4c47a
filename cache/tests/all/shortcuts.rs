//! A listing, or what is remembered of a source, saves time and does no harm.

use std::sync::Arc;
use std::time::Duration;

use narfs_cache::{Cache, FetchError, Listings, View};
use narfs_store_client::{BinaryCache, SourceOptions};
use tokio::time::{Instant, sleep};

use crate::support::*;

fn with_listings() -> Setup {
    let mut setup = Setup::new();
    setup.options.listings = Some(Listings::Probe);
    setup
}

#[tokio::test(start_paused = true)]
async fn listings_that_come_late_are_used_while_they_save_more_than_they_cost() {
    for (millis, is_used) in [(500, true), (5000, false)] {
        let (setup, nar) = (with_listings(), nar_of_noise(1, 100_000));
        setup.source.delays.lock().insert("side file", Duration::from_millis(millis));
        let cache = setup.open();
        for number in 0..20 {
            let path = setup.source.list(&format!("item-{number}"), &nar);
            let view = cache.look_up(in_part(&path)).await.unwrap();
            assert_eq!(matches!(view, View::Listing(_)), is_used, "{millis} ms: {path}");
        }
        assert_eq!(setup.source.count("nar"), if is_used { 0 } else { 20 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_process_that_lives_long_asks_about_a_listed_path_again_after_a_day() {
    let setup = with_listings();
    let (cache, path) = (setup.open(), setup.source.list("one", &nar_of_noise(1, 100_000)));
    let build = async || cache.look_up(in_part(&path)).await.unwrap().info().nar_hash;
    let old = build().await;
    setup.source.list("one", &nar_of_noise(2, 100_000));
    sleep(Duration::from_secs(23 * 3600)).await;
    assert_eq!(build().await, old);
    sleep(Duration::from_secs(2 * 3600)).await;
    assert_ne!(build().await, old);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_never_answers_costs_one_wait_until_it_is_back() {
    let setup = with_listings();
    let (cache, path) = (setup.open(), setup.source.list("one", &nar_of_noise(1, 100_000)));
    setup.source.delays.lock().extend([("offer", TIMEOUT), ("side file", TIMEOUT)]);
    for number in 0..20 {
        let start = Instant::now();
        assert!(matches!(cache.look_up(in_part(&path)).await, Err(FetchError::Failed { .. })));
        let longest = if number == 0 { TIMEOUT + TIMEOUT / 10 } else { TIMEOUT / 100 };
        assert!(start.elapsed() <= longest, "probe {number} took {:?}", start.elapsed());
    }
    assert_eq!(cache.activity().errors.len(), 1);
    setup.source.delays.lock().clear();
    sleep(Duration::from_secs(1)).await;
    cache.look_up(in_part(&path)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_malformed_narinfo_or_a_missing_nar_a_build_still_finds_the_other_paths() {
    let (setup, dir) = (Setup::new(), tempfile::tempdir().unwrap());
    let [malformed, missing, first, second] = ["malformed", "missing", "first", "second"]
        .map(|name| setup.source.add(name, &nar_of_noise(1, 1000)));
    setup.source.save(dir.path());
    std::fs::write(dir.path().join(format!("{}.narinfo", malformed.hash())), "nonsense").unwrap();
    std::fs::remove_file(dir.path().join("missing")).unwrap();
    let source = BinaryCache::folder(dir.path().into(), SourceOptions::default());
    let cache = Cache::open(setup.options.clone(), Some(Arc::new(source))).unwrap();
    for (bad, good) in [(malformed, first), (missing, second)] {
        assert!(matches!(cache.get(&bad).await, Err(FetchError::Failed { .. })));
        assert!(cache.activity().sources[0].healthy, "{bad}");
        assert!(!cache.is_absent_for_a_build(&good).await, "{bad}");
    }
}
