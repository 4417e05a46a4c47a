//! A published path is fetched in part whenever its server allows, and its index only once.

use std::time::Duration;

use crate::support::*;

fn package(seed: u64) -> Tree {
    Tree::dir([("a-small", Tree::file("small")), ("large", Tree::file(noise(seed, MIB / 2)))])
}

/// Reads the small file of a package, and says whether only ranges of its NAR were asked for.
fn is_read_by_range(published: &Published, mount: &Mount, path: &StorePath) -> bool {
    assert_eq!(mount.read(format!("{path}/a-small")), Ok("small".into()));
    published.nar_requests(path).iter().all(|request| request.range().is_some())
}

#[test]
fn one_whole_file_in_answer_to_a_range_request_does_not_turn_ranges_off() {
    let lab = Lab::new();
    let published = need!(Published::holding(&lab, &[0, 1].map(package)));
    let mut is_first = true;
    published.server.intercept(move |request, response| {
        response.ignores_range = request.range().is_some() && std::mem::take(&mut is_first);
    });
    let mount = lab.mount(&published.to_string());
    let by_range = published.paths.iter().map(|path| is_read_by_range(&published, &mount, path));
    assert_eq!(Vec::from_iter(by_range), [true, true]);
}

#[test]
fn ranges_are_tried_again_after_a_server_has_ignored_them_for_a_while() {
    let lab = Lab::new();
    let published = need!(Published::holding(&lab, &Vec::from_iter((0..20).map(package))));
    published.server.intercept(|_, response| response.ignores_range = true);
    let mount = lab.mount(&published.to_string());
    assert!(!is_read_by_range(&published, &mount, &published.paths[0]));
    published.server.repair();
    // Each poll uses up a path, so the polls are spread over about ten seconds.
    let is_tried_again = published.paths[1..].iter().any(|path| {
        std::thread::sleep(Duration::from_millis(500));
        is_read_by_range(&published, &mount, path)
    });
    assert!(is_tried_again, "every later path was fetched whole");
}

#[test]
fn a_large_index_of_a_reference_is_downloaded_once() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let mut rng = fastrand::Rng::with_seed(1);
    let link = |number: usize| {
        let target = String::from_iter((0..4000).map(|_| rng.alphanumeric()));
        (number.to_string().into_bytes(), Tree::symlink(target))
    };
    let contents = (b"contents".to_vec(), Tree::file(noise(1, 4 * MIB)));
    let large =
        store.add("large", &Tree::Directory((0..120).map(link).chain([contents]).collect()));
    let top = store.add_referring("top", &Tree::file("top"), &[&large]);
    let key = Key::new(&lab, &store.nix, "publisher-1");
    let cache = BinaryCache::published(&lab, store.daemon(), &key, std::slice::from_ref(&top));
    assert!(cache.index(&large).len() > 256 << 10);

    // While the first NAR is on its way, narfs has the time to ask ahead about its references.
    let server = FakeHttp::serving(&cache.dir);
    server.intercept(|request, response| {
        response.latency = Duration::from_millis(if request.is_for_nar() { 300 } else { 0 });
    });
    let mount = lab.mount(&format!("--store {server} {key}"));
    mount.touch(&top).unwrap();
    mount.touch(&large).unwrap();
    let url = cache.field(&large, "NarfsIndex");
    assert_eq!(server.requests(|request| request.target.ends_with(&url)).len(), 1);
}
