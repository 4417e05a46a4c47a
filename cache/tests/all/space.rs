use crate::support::*;

const LEN: usize = 200 << 10;

#[tokio::test(flavor = "multi_thread")]
async fn the_bound_holds_and_pinned_and_held_paths_go_last() {
    let mut setup = Setup::new();
    setup.options.size_limit = 5 * LEN as u64;
    let add = |seed| setup.source.add(&format!("path-{seed}"), &nar_of_noise(seed, LEN));
    let (cache, paths) = (setup.open(), Vec::from_iter((0..12).map(add)));
    cache.pin(&paths[0], &paths[..1]).unwrap();
    cache.hold(paths[1].hash());
    for path in &paths {
        cache.get(path).await.unwrap();
        assert!(cache.status().cache_bytes <= setup.options.size_limit);
    }
    let kept = [0, 1, 2, 11].map(|number| cache.contains(&paths[number]));
    assert_eq!(kept, [true, true, false, true]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spool_counts_against_the_bound() {
    let mut setup = Setup::new();
    setup.options.size_limit = 16 << 20;
    let (cache, path) = (setup.open(), setup.source.add("one", &nar_of_noise(1, 8 << 20)));
    cache.get(&path).await.unwrap();
    let mut spool = cache.spool().unwrap();
    (0..12).for_each(|_| spool.append(&[0; 1 << 20]).unwrap());
    assert!(!cache.contains(&path));
}
