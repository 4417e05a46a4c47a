//! A mount works with few descriptors, and recovers when it has run out of them.

use crate::support::*;

/// Mounts `count` numbered paths of a web server under a hard limit of 128 descriptors.
fn mount_with_128_descriptors(lab: &Lab, count: usize) -> (Mount, FakeHttp, Vec<StorePath>) {
    let cache = BinaryCache::at(lab, "cache");
    let (paths, server) = (cache.add_numbered(count), FakeHttp::serving(&cache.dir));
    let dir = lab.mkdir("mnt");
    let script = format!("ulimit -n 128; exec narfs mount {dir} --store '{server}?trusted=true'");
    (Mount::start(lab, &dir, &mut lab.shell(&script)), server, paths)
}

#[test]
fn more_paths_than_descriptors_are_read_and_each_is_fetched_once() {
    let lab = Lab::new();
    let (mount, server, paths) = mount_with_128_descriptors(&lab, 300);
    for _ in 0..2 {
        for (number, path) in paths.iter().enumerate() {
            assert_eq!(mount.read(path), Ok(number.to_string()));
            mount.drop_pages(path);
        }
    }
    assert_eq!(server.requests(Request::is_for_nar).len(), paths.len());
}

#[test]
fn more_lookups_at_once_than_descriptors_all_succeed() {
    let lab = Lab::new();
    let (mount, server, paths) = mount_with_128_descriptors(&lab, 200);
    server.intercept(|_, response| response.latency = std::time::Duration::from_millis(100));
    let mount = &mount;
    std::thread::scope(|scope| {
        let readers =
            Vec::from_iter(paths.iter().map(|path| scope.spawn(move || mount.read(path))));
        for (number, reader) in readers.into_iter().enumerate() {
            assert_eq!(reader.join().unwrap(), Ok(number.to_string()));
        }
    });
}

#[test]
fn running_out_of_descriptors_is_not_remembered() {
    let lab = Lab::new();
    let (mount, server, paths) = mount_with_128_descriptors(&lab, 2);
    lab.run(&format!("narfs prefetch {} --store {server}?trusted=true", paths[0])).ok();
    let worker = mount.worker();
    lab.run(&format!("prlimit --pid {worker} --nofile=3:")).ok();
    paths.iter().for_each(|path| assert_eq!(mount.touch(path), Err(Errno::IO)));
    lab.run(&format!("prlimit --pid {worker} --nofile=128:")).ok();
    assert_eq!([mount.read(&paths[0]), mount.read(&paths[1])], [Ok("0".into()), Ok("1".into())]);
    assert_eq!(server.requests(Request::is_for_nar).len(), 2);
    assert_eq!(mount.worker(), worker);
}
