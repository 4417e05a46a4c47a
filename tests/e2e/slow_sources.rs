//! A source that sends a few bytes a second gives way to another, and delays no other path.

use crate::support::*;

/// Makes the server send five bytes a second for some requests, until the gate opens.
fn slow_down(server: &FakeHttp, is_slow: impl Fn(&Request) -> bool + Send + 'static) -> Gate {
    let gate = Gate::default();
    let watcher = gate.watcher();
    server.intercept(move |request, response| {
        response.slow_until = is_slow(request).then(|| watcher.clone());
    });
    gate
}

/// Reads a path of `cache` through two servers, of which the first is slow for some requests.
/// Returns the second server.
fn check_takeover(
    lab: &Lab,
    (cache, key, path): (&BinaryCache, &Key, &StorePath),
    is_slow: fn(&Request) -> bool,
) -> FakeHttp {
    let [slow, well] = [(); 2].map(|()| FakeHttp::serving(&cache.dir));
    let _gate = slow_down(&slow, is_slow);
    let mount = lab.mount(&format!("--store {slow} --store {well} {key} --timeout 1s"));
    lab.run(&format!("cmp {} {}", mount.at(path), lab.write("expected", noise(1, MIB)))).ok();
    assert!(!slow.requests(is_slow).is_empty(), "the slow source was never asked");
    well
}

fn blob() -> Tree {
    Tree::file(noise(1, MIB))
}

#[test]
fn another_source_takes_over_from_one_that_sends_a_narinfo_slowly() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &[blob()]));
    // At five bytes a second, this narinfo takes far longer than a test may.
    cache.set_field(&paths[0], "Padding", &"x".repeat(2000));
    check_takeover(&lab, (&cache, &key, &paths[0]), Request::is_for_narinfo);
}

#[test]
fn another_source_takes_over_from_one_that_sends_a_nar_slowly() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &[blob()]));
    check_takeover(&lab, (&cache, &key, &paths[0]), Request::is_for_nar);
}

#[test]
fn another_source_takes_over_from_one_that_sends_frames_slowly() {
    let lab = Lab::new();
    let Published { cache, key, paths, .. } = need!(Published::holding(&lab, &[blob()]));
    let well = check_takeover(&lab, (&cache, &key, &paths[0]), |request| request.range().is_some());
    assert!(!well.requests(|request| request.range().is_some()).is_empty());
}

#[test]
fn a_hundred_slow_downloads_from_the_only_source_finish_and_keep_no_other_path_from_arriving() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, "cache");
    let add = |name: &str, contents: &str| {
        let (info, nar) = described(name, &Tree::file(contents));
        cache.add_unsigned(&info, "none", &nar);
        info.path
    };
    let contents = "x".repeat(10_000);
    let slow = Vec::from_iter((0..100).map(|number| add(&format!("slow-{number}"), &contents)));
    let (well, server) = (add("well", "arrived"), FakeHttp::serving(&cache.dir));
    let url = cache.field(&well, "URL");
    let gate =
        slow_down(&server, move |request| request.is_for_nar() && !request.target.ends_with(&url));
    let mount = lab.mount(&format!("--store {server}?trusted=true --timeout 2s"));
    let mut readers = Vec::from_iter(slow.iter().map(|path| mount.cat(path)));
    wait_until("every slow path is asked for", || {
        server.requests(Request::is_for_narinfo).len() >= slow.len()
    });

    assert_eq!(mount.cat(&well).wait().ok(), "arrived");
    assert!(readers.iter_mut().all(Process::is_running), "{}", mount.log());
    gate.open();
    readers.iter_mut().for_each(|reader| assert!(reader.wait().ok() == contents));
}
