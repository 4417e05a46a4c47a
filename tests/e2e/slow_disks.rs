//! A read of the cache folder that blocks delays only the request that needs it.

use crate::support::*;

const LEN: usize = 16 * MIB;

/// The cache folder lies in a second, lazy mount, so a read of it blocks for as long as that mount's
/// server keeps a frame back. Like tmpfs and overlayfs, FUSE offers no read that cannot block.
#[test]
fn one_slow_read_of_the_cache_stalls_no_other_request() {
    let lab = Lab::new();
    let (daemon, contents) = (FakeDaemon::start(&lab), noise(1, LEN));
    let large = daemon.add("large", &Tree::file(&contents));
    let small = daemon.add("small", &Tree::file("small"));
    lab.run(&format!("narfs prefetch {large} {small} --store {daemon} --cache-dir filled")).ok();
    let folder = Tree::load(lab.path("filled").as_ref()).unwrap();
    let published = need!(Published::holding(&lab, &[folder]));
    published.limit_bandwidth();
    let disk = lab.mount(&format!("{published} --timeout 1h"));
    disk.measure_link();
    let dir = disk.at(&published.paths[0]);
    std::fs::read(format!("{dir}/paths/{}", small.hash())).unwrap();
    let mount = lab.mount(&format!("--store {daemon} --offline --cache-dir {dir}"));
    mount.assert_reads(&large, &contents, 0..4096);

    let needs_the_middle =
        |request: &Request| request.range().is_some_and(|it| it.contains(&(LEN / 2)));
    assert!(published.server.requests(needs_the_middle).is_empty());
    let gate = Gate::default();
    let watcher = gate.watcher();
    published.server.intercept(move |request, response| {
        response.slow_until = needs_the_middle(request).then(|| watcher.clone());
    });
    let expected = lab.write("expected", &contents);
    let (skip, file) = (LEN / 2 - MIB / 4, mount.at(&large));
    let mut slow =
        lab.spawn(&mut lab.command(&format!("cmp -i {skip} -n {MIB} {file} {expected}")));
    wait_until("a read of the cache blocks", || {
        !published.server.requests(needs_the_middle).is_empty()
    });

    assert_eq!(mount.cat(&small).wait().ok(), "small");
    assert!(slow.is_running());
    gate.open();
    slow.wait().ok();
}
