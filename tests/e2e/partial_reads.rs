//! A mount of a published cache fetches only what is read.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::support::*;

const LEN: usize = 32 * MIB;

fn package() -> Tree {
    let sub = Tree::dir([("link", Tree::symlink("../big")), ("small", Tree::file("small"))]);
    Tree::dir([("big", Tree::file(noise(1, LEN))), ("sub", sub)])
}

/// A server offers a published cache with `package()` and a second large path.
struct Fixture {
    published: BinaryCache,
    server: FakeHttp,
    key: Key,
    path: StorePath,
    other: StorePath,
    contents: Vec<u8>,
    flags: String,
}

impl Fixture {
    fn new(lab: &Lab) -> Option<Self> {
        let store = NixStore::any(lab)?;
        let key = Key::new(lab, &store.nix, "publisher-1");
        let paths =
            store.add_all(&[package(), Tree::dir([("big", Tree::file(noise(2, 4 * MIB)))])]);
        let published = BinaryCache::published(lab, store.daemon(), &key, &paths);
        let (server, [path, other]) =
            (FakeHttp::serving(&published.dir), paths.try_into().unwrap());
        let flags = format!("--store {server} {key}");
        Some(Self { published, server, key, path, other, contents: noise(1, LEN), flags })
    }

    /// Reads from the big file, and checks whatever comes.
    #[track_caller]
    fn read(&self, mount: &Mount, offset: usize, len: usize) -> Result<(), Errno> {
        let mut buffer = vec![0; len.min(LEN - offset)];
        let file = errno(File::open(mount.at(format!("{}/big", self.path))))?;
        errno(file.read_exact_at(&mut buffer, offset as u64))?;
        assert!(buffer == self.contents[offset..][..buffer.len()], "wrong bytes at {offset}");
        Ok(())
    }

    fn nar_requests(&self) -> Vec<Request> {
        let url = self.published.field(&self.path, "URL");
        self.server.requests(|request| request.target.ends_with(&url))
    }

    /// Slows the server down, so that narfs fetches little beyond what is read.
    fn mount_over_slow_link(&self, lab: &Lab, flags: &str) -> Mount {
        self.server.intercept(|_, response| response.bytes_per_second = Some(10 * MIB));
        let mount = lab.mount(flags);
        mount.measure_link();
        mount
    }
}

#[test]
fn lookups_listings_and_stats_need_only_the_index_and_a_read_only_its_frames() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = fixture.mount_over_slow_link(&lab, &fixture.flags);
    let listing = lab.sh(&format!(
        "cd {}; find . -mindepth 1 ! -type d -printf '%p %s %l\\n'",
        mount.at(&fixture.path)
    ));
    assert_eq!(listing.ok(), format!("./big {LEN} \n./sub/link 6 ../big\n./sub/small 5 \n"));
    assert!(mount.count("bytes_downloaded") < LEN / 50);
    fixture.read(&mount, LEN / 2, 4096).unwrap();
    assert!(mount.count("bytes_downloaded") < 2_000_000);
    assert!(fixture.nar_requests().iter().all(|request| request.header("range").is_some()));
    assert_eq!(mount.listing(), [fixture.path]);
}

#[test]
fn random_reads_agree_with_the_model_over_nginx_a_bucket_and_a_folder() {
    let lab = Lab::new();
    let (fixture, s3) = (need!(Fixture::new(&lab)), need!(S3::start(&lab)));
    let nginx = need!(Nginx::serving(&lab, &fixture.published.dir));
    lab.sh(&format!("cp -r {}/. {}", fixture.published.dir, s3.bucket.dir)).ok();
    for url in [nginx.to_string(), s3.to_string(), fixture.published.to_string()] {
        let flags = format!("--store {url} {} --cache-dir {}", fixture.key, lab.fresh("own"));
        let mounts = [(); 2].map(|()| lab.mount_with(&flags, S3::log_in));
        std::thread::scope(|scope| {
            for (seed, mount) in (0..4).zip(mounts.iter().cycle()) {
                let (mut rng, fixture) = (fastrand::Rng::with_seed(seed), &fixture);
                scope.spawn(move || {
                    (0..30).for_each(|_| {
                        fixture.read(mount, rng.usize(..LEN), rng.usize(1..600_000)).unwrap()
                    })
                });
            }
        });
        mounts[0].assert_holds(&fixture.path, &package());
    }
}

#[test]
fn random_trees_come_through_a_published_cache_unchanged() {
    let lab = Lab::new();
    let store = need!(NixStore::any(&lab));
    let random = |seed| Tree::random(&mut fastrand::Rng::with_seed(seed), 3, MIB);
    let (trees, key) =
        (Vec::from_iter((0..16).map(random)), Key::new(&lab, &store.nix, "publisher-1"));
    let paths = store.add_all(&trees);
    let published = BinaryCache::published(&lab, store.daemon(), &key, &paths);
    let nginx = need!(Nginx::serving(&lab, &published.dir));
    let mount = lab.mount(&format!("--store {nginx} {key}"));
    paths.iter().zip(&trees).for_each(|(path, tree)| mount.assert_holds(path, tree));
}

#[test]
fn a_changed_frame_is_eio_for_that_read_and_is_not_kept() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let file = File::options()
        .read(true)
        .write(true)
        .open(fixture.published.nar_file(&fixture.path))
        .unwrap();
    let mut original = [0; 64];
    file.read_exact_at(&mut original, LEN as u64 / 2).unwrap();
    file.write_all_at(&[0; 64], LEN as u64 / 2).unwrap();
    let mount = lab.mount(&fixture.flags);
    assert_eq!(fixture.read(&mount, LEN / 2 - 20_000, 20_000), Err(Errno::IO));
    assert_mentions(
        &mount.errors_about(&fixture.path).concat(),
        &["frame", &fixture.server.to_string()],
    );
    for offset in [0, LEN / 2 - 2 * MIB, LEN / 2 + 2 * MIB] {
        fixture.read(&mount, offset, 4096).unwrap();
    }
    file.write_all_at(&original, LEN as u64 / 2).unwrap();
    fixture.read(&mount, 0, LEN).unwrap();
}

#[test]
fn an_index_that_is_missing_changed_anothers_or_signed_by_an_untrusted_key_is_not_used() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let (published, path) = (&fixture.published, &fixture.other);
    let untrusted_key = Key::new(&lab, &need!(Nix::any()), "untrusted-1");
    let theirs =
        BinaryCache::published(&lab, published, &untrusted_key, std::slice::from_ref(path));
    let index = published.index(path);
    let flipped = |at: usize| {
        let mut index = index.clone();
        index[at] ^= 1;
        index
    };
    let (anothers, untrusted) = (published.index(&fixture.path), theirs.index(path));
    let cut = index[..index.len() - 1].to_vec();
    let changed = [0, 20, index.len() / 2, index.len() - 1].map(flipped);
    for (number, bad) in
        [Vec::new(), cut, anothers, untrusted].into_iter().chain(changed).enumerate()
    {
        match number {
            0 => std::fs::remove_file(published.index_file(path)).unwrap(),
            _ => _ = lab.write(&published.index_file(path), bad),
        }
        let mount = lab.mount(&format!("{} --cache-dir {}", fixture.flags, lab.fresh("own")));
        mount.touch(path).unwrap();
        assert!(mount.count("bytes_downloaded") > 4 * MIB, "index {number} was believed");
        mount.assert_holds(path, &Tree::dir([("big", Tree::file(noise(2, 4 * MIB)))]));
    }
}

#[test]
fn a_server_that_ignores_ranges_costs_one_whole_nar() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    fixture.server.intercept(|_, response| response.ignores_range = true);
    let mount = lab.mount(&fixture.flags);
    [20, 3, 31, 10].into_iter().for_each(|mib| fixture.read(&mount, mib * MIB, 4096).unwrap());
    assert!(mount.count("bytes_downloaded") < LEN * 3 / 2);
}

#[test]
fn wrong_ranges_and_cut_answers_never_give_wrong_bytes() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = lab.mount(&fixture.flags);
    mount.touch(&fixture.path).unwrap();
    let faults: [fn(&mut Response); 3] = [
        |response| response.range_starts_at = Some(LEN - 1000),
        |response| response.cut_at = Some(0),
        |response| *response = Response::new(503, ""),
    ];
    for (number, fault) in faults.into_iter().enumerate() {
        fixture.server.intercept(move |_, response| fault(response));
        assert_eq!(fixture.read(&mount, (number + 1) * 7 * MIB, 4096), Err(Errno::IO));
    }
    let mut cut = Some(1000);
    fixture.server.intercept(move |_, response| response.cut_at = cut.take());
    fixture.read(&mount, 0, LEN).unwrap();
}

#[test]
fn a_small_nar_is_fetched_whole_in_one_request() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let server = FakeHttp::serving(&BinaryCache::published(&lab, &cache, &key, &paths).dir);
    assert_eq!(lab.mount(&format!("--store {server} {key}")).read(&paths[0]), Ok("0".into()));
    assert_eq!(server.requests(Request::is_for_nar).len(), 1);
    assert!(lab.is_cached(&paths[0]));
}

#[test]
fn a_sequential_read_takes_few_requests_and_ends_in_an_ordinary_entry() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = fixture.mount_over_slow_link(&lab, &fixture.flags);
    mount.assert_holds(&fixture.path, &package());
    let lengths = Vec::from_iter(fixture.nar_requests().iter().map(|it| it.range().unwrap().len()));
    assert!(lengths[0] < 2 * MIB, "the first request is large: {lengths:?}");
    let in_large_requests: usize = lengths.iter().filter(|&&len| len >= 3 * MIB).sum();
    assert!(in_large_requests > LEN / 2, "read-ahead did not grow: {lengths:?}");
    assert!(lengths.len() <= 20, "{lengths:?}");
    assert!(mount.count("bytes_downloaded") < LEN * 11 / 10);
    let listed = || lab.run(&format!("narfs cache info {}", fixture.flags)).ok();
    wait_until("it is whole", || !listed().contains("(partial)"));
    assert_mentions(&listed(), &[fixture.path.name()]);
    mount.stop();
    let export = format!("narfs export {} --offline {} | wc -c", fixture.path, fixture.key);
    assert!(lab.sh(&export).ok().trim().parse::<usize>().unwrap() > LEN);
}

#[test]
fn on_a_fast_link_with_long_round_trips_scattered_reads_bring_the_rest() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    fixture.server.intercept(|_, response| response.latency = Duration::from_millis(250));
    let mount = lab.mount(&fixture.flags);
    let mut rng = fastrand::Rng::with_seed(1);
    (0..100).for_each(|_| fixture.read(&mount, rng.usize(..LEN), 4096).unwrap());
    assert!(fixture.nar_requests().len() <= 50, "{}", fixture.nar_requests().len());
}

#[test]
fn frames_outlive_a_crash_and_offline_a_missing_one_is_eio() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mut first = fixture.mount_over_slow_link(&lab, &fixture.flags);
    fixture.read(&first, 5 * MIB, 4096).unwrap();
    first.crash();
    assert!(lab.cache_blocks() < LEN / 4);
    for flags in ["", "--offline"] {
        let mount = lab.mount(&format!("{} {flags}", fixture.flags));
        fixture.read(&mount, 5 * MIB, 4096).unwrap();
        if !flags.is_empty() {
            assert_eq!(fixture.read(&mount, 20 * MIB, 4096), Err(Errno::IO));
        }
        assert_eq!(mount.count("bytes_downloaded"), 0);
    }
    let untrusting = lab.mount(&format!("--store {} --offline", fixture.server));
    assert!(untrusting.touch(&fixture.path).is_err() && untrusting.listing().is_empty());
}

#[test]
fn frames_count_against_the_bound() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = lab.mount(&format!("{} --cache-size 6M", fixture.flags));
    assert!(mount.bytes(format!("{}/big", fixture.other)).unwrap() == noise(2, 4 * MIB));
    (0..8).for_each(|step| fixture.read(&mount, step * 4 * MIB, 2 * MIB).unwrap());
    wait_until("the cache is within its bound", || lab.cache_blocks() <= 6 * MIB);
}

#[test]
fn prefetch_pin_verify_serve_and_export_work_on_a_partly_fetched_path() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let (path, nar) = (&fixture.path, package().nar());
    let partly = || {
        let flags = format!("{} --cache-dir {}", fixture.flags, lab.fresh("own"));
        let mount = fixture.mount_over_slow_link(&lab, &flags);
        fixture.read(&mount, 5 * MIB, 4096).unwrap();
        mount.stop();
        fixture.server.repair();
        flags
    };
    for command in ["prefetch", "cache pin"] {
        let flags = partly();
        lab.run(&format!("narfs cache verify {flags}")).ok();
        fixture.read(&lab.mount(&format!("{flags} --offline")), 5 * MIB, 4096).unwrap();
        lab.run(&format!("narfs {command} {path} {flags} --offline"))
            .fails(1, &[&path.base_name()]);
        lab.run(&format!("narfs {command} {path} {flags}")).ok();
        lab.mount(&format!("{flags} --offline")).assert_holds(path, &package());
    }
    let server = lab.serve(&partly());
    assert!(WireClient::connect(&server.socket, 38).nar(path).unwrap() == nar);
    lab.sh(&format!("narfs export {path} {} > exported", partly())).ok();
    assert!(std::fs::read(lab.path("exported")).unwrap()[8..].starts_with(&nar));
}

#[test]
fn a_damaged_frame_on_disk_is_fetched_again() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    fixture.read(&fixture.mount_over_slow_link(&lab, &fixture.flags), 5 * MIB, 8192).unwrap();
    let entry = File::options().write(true).open(lab.cache_entry(&fixture.path)).unwrap();
    entry.write_all_at(&[0; 1000], 5 * MIB as u64 + 1000).unwrap();
    let mount = lab.mount(&fixture.flags);
    fixture.read(&mount, 5 * MIB, 8192).unwrap();
    assert!(mount.count("bytes_downloaded") > 0);
}

#[test]
fn a_profile_brings_the_frames_that_the_job_read_and_no_others() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let job = |mount: &Mount| {
        [25, 3, 14].into_iter().for_each(|mib| fixture.read(mount, mib * MIB, 4096).unwrap())
    };
    let flags = format!("{} --record profile --cache-dir first", fixture.flags);
    let recording = fixture.mount_over_slow_link(&lab, &flags);
    job(&recording);
    recording.stop();
    lab.run(&format!("narfs prefetch --profile profile {}", fixture.flags)).ok();
    assert!(lab.cache_blocks() < LEN / 4);
    job(&lab.mount(&format!("{} --offline", fixture.flags)));
}

#[test]
fn an_open_file_goes_on_when_its_nar_is_replaced_by_a_plain_one() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = fixture.mount_over_slow_link(&lab, &fixture.flags);
    fixture.read(&mount, 5 * MIB, 4096).unwrap();
    fixture.server.repair();
    std::fs::remove_file(fixture.published.nar_file(&fixture.path)).unwrap();
    fixture.published.set_field(&fixture.path, "URL", "nar/plain.nar");
    fixture.published.set_field(&fixture.path, "NarfsIndex", "");
    fixture.published.replace_nar(&fixture.path, "none", package().nar());
    fixture.read(&mount, 20 * MIB, 4096).unwrap();
}

#[test]
fn a_partly_fetched_path_in_a_read_only_cache_is_completed_elsewhere() {
    let lab = need!(Lab::as_root());
    let fixture = need!(Fixture::new(&lab));
    fixture.read(&fixture.mount_over_slow_link(&lab, &fixture.flags), 5 * MIB, 4096).unwrap();
    fixture.server.repair();
    lab.sh("mkdir restored; mount -t tmpfs -o mode=755 tmpfs restored
            tar --sparse -cC xdg/narfs . | tar -xC restored; mount -o remount,ro restored")
        .ok();
    let mount = lab.mount_with(&format!("{} --cache-dir restored", fixture.flags), |narfs| {
        narfs.env("TMPDIR", lab.mkdir("private"));
    });
    fixture.read(&mount, 5 * MIB, 4096).unwrap();
    assert_eq!(mount.count("bytes_downloaded"), 0);
    [20, 9, 30].into_iter().for_each(|mib| fixture.read(&mount, mib * MIB, 4096).unwrap());
    assert!(mount.count("bytes_downloaded") < LEN * 11 / 10);
}

#[test]
fn kills_while_frames_arrive_cost_no_byte() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = fixture.mount_over_slow_link(&lab, &fixture.flags);
    std::thread::scope(|scope| {
        let mut rng = fastrand::Rng::with_seed(1);
        let (fixture, mount) = (&fixture, &mount);
        let reader = scope.spawn(move || {
            (0..40).for_each(|_| fixture.read(mount, rng.usize(..LEN), MIB).unwrap())
        });
        let mut worker = mount.worker();
        for _ in 0..15 {
            let due = fixture.nar_requests().len() + 2;
            wait_until("more frames are asked for", || {
                fixture.nar_requests().len() >= due || reader.is_finished()
            });
            send(worker, Signal::KILL);
            worker = mount.wait_for_next_worker(worker);
        }
        reader.join().unwrap();
    });
    lab.run(&format!("narfs cache verify {}", fixture.flags)).ok();
}

#[test]
fn a_range_that_makes_progress_survives_any_number_of_cuts() {
    let lab = Lab::new();
    let fixture = need!(Fixture::new(&lab));
    let mount = lab.mount(&fixture.flags);
    mount.touch(&fixture.path).unwrap();
    fixture.server.intercept(|_, response| response.cut_at = Some(300_000));
    fixture.read(&mount, 0, 8 * MIB).unwrap();
    assert!(!mount.log().contains("ERROR"), "{}", mount.log());
}
