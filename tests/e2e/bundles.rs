//! These tests cover `narfs bundle` and `--bundle`.

use crate::support::*;

const LARGE: usize = 12 * MIB;

/// A job runs one program, reads the middle of a large file, probes a path and misses another.
struct Job {
    lab: Lab,
    listed: Listed,
    script: String,
    output: String,
}

impl Job {
    fn record(lab: &Lab) -> Option<Self> {
        let large = Tree::dir([("large", Tree::file(noise(7, LARGE)))]);
        let listed = Listed::holding(
            lab,
            &[package_of("probed"), package_of("tool"), large, package_of("unused")],
        )?;
        let [probed, tool, large, unused] = [0, 1, 2, 3].map(|number| &listed.paths[number]);
        let script = format!(
            "--path {probed} --path {tool} --path {unused} -- bash -ec 'tool; test ! -e {}
               dd if={large}/large bs=1M skip=5 count=1 status=none | cksum'",
            path_named("absent")
        );
        let output = lab.sh(&format!("narfs run {listed} --record profile {script}")).ok();
        let key = &listed.key.secret_file;
        lab.run(&format!("narfs bundle {listed} --profile profile --output unsigned")).ok();
        lab.run(&format!(
            "narfs bundle {listed} --profile profile --output signed --secret-key {key}"
        ))
        .ok();
        Some(Self { lab: lab.clone(), listed, script, output })
    }

    fn command(&self, flags: &str) -> std::process::Command {
        let cache = self.lab.fresh("own");
        self.lab.shell(&format!("narfs run --cache-dir {cache} {flags} {}", self.script))
    }

    /// Runs it on an empty cache, and returns the log.
    #[track_caller]
    fn run(&self, flags: &str) -> String {
        let outcome = self.lab.finish(&mut self.command(flags));
        assert_eq!(outcome.ok(), self.output);
        outcome.stderr
    }

    fn bytes(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.lab.path(name)).unwrap()
    }
}

#[test]
fn the_job_runs_offline_from_the_bundle_alone_and_what_it_lacks_is_eio() {
    let lab = need!(Lab::as_root());
    let job = need!(Job::record(&lab));
    let (key, large) = (&job.listed.key, &job.listed.paths[2]);
    assert!(job.bytes("unsigned").len() < 4 * MIB);
    assert_eq!(job.run(&format!("--offline {key} --bundle unsigned")), "");

    let mount = lab.mount(&format!("--offline {key} --bundle unsigned --cache-dir empty"));
    assert_eq!(mount.stat(format!("{large}/large")).unwrap().len(), LARGE as u64);
    assert_eq!(mount.bytes(format!("{large}/large")), Err(Errno::IO));
    assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
    assert_eq!(mount.touch(path_named("never-asked-for")), Err(Errno::IO));
    lab.mount(&format!("{} --bundle unsigned --cache-dir online", job.listed)).assert_reads(
        format!("{large}/large"),
        &noise(7, LARGE),
        0..LARGE,
    );
}

#[test]
fn from_a_url_it_takes_one_request_and_the_job_starts_while_it_arrives() {
    let lab = need!(Lab::as_root());
    let job = need!(Job::record(&lab));
    let (site, gate) = (FakeHttp::serving(&lab.path("")), Gate::default());
    // A server of its own cannot get a late request of the runs before.
    let (watcher, source) = (gate.watcher(), FakeHttp::serving(&job.listed.cache.dir));
    site.intercept(move |_, response| response.unfinished_until = Some(watcher.clone()));
    let flags = format!("--store {source} {} --bundle {site}/signed", job.listed.key);
    let mut running = lab.spawn(&mut job.command(&flags));
    wait_until("the job has begun", || running.stdout() == "tool\n");
    gate.open();
    assert_eq!(running.wait().ok(), job.output);
    assert_eq!(site.requests(|_| true).len(), 1);
    // An absence is not taken from a bundle while a source can be asked.
    let absent = path_named("absent").hash().to_string();
    let asked = source.requests(|_| true);
    assert!(
        asked.iter().all(|it| it.target.contains(&absent) || it.target == "/nix-cache-info"),
        "{asked:?}"
    );
}

#[test]
fn one_that_is_of_no_use_gets_one_warning_and_the_job_goes_on() {
    let lab = need!(Lab::as_root());
    let job = need!(Job::record(&lab));
    let (site, whole) = (FakeHttp::serving(&lab.path("")), job.bytes("signed"));
    let flipped = |at: usize| [&whole[..at], &[!whole[at]], &whole[at + 1..]].concat();
    let stranger = Key::new(&lab, &job.listed.store.nix, "stranger-1").secret_file;
    lab.run(&format!(
        "narfs bundle {} --profile profile --output foreign --secret-key {stranger}",
        job.listed
    ))
    .ok();
    lab.write("cut", &whole[..whole.len() / 2]);
    lab.write("damaged", flipped(whole.len() - 1000));
    lab.write("bad-head", flipped(300));
    lab.write("newer", [b"narfs-bundle-2", &whole[14..]].concat());
    lab.write("empty", "");
    for (name, cause) in [
        ("unsigned", "not signed"),
        ("foreign", "stranger-1"),
        ("missing", "404"),
        ("cut", "cut short"),
        ("empty", "cut short"),
        ("damaged", "wrong hash"),
        ("bad-head", "wrong hash"),
        ("newer", "upgrade narfs"),
        ("profile", "no bundle"),
    ] {
        let log = job.run(&format!("{} --bundle {site}/{name}", job.listed));
        assert_eq!(log.lines().count(), 1, "{log}");
        assert_mentions(&log, &["WARN", name, cause]);
    }
    assert_mentions(&job.run(&format!("{} --bundle missing", job.listed)), &["No such file"]);
    // A local bundle is judged by this user's keys, as a cache folder is.
    lab.finish(&mut job.command("--offline --bundle unsigned"))
        .fails(1, &["signed only by upstream-1"]);
}

#[test]
fn the_same_inputs_give_the_same_file_from_every_kind_of_source() {
    let lab = need!(Lab::as_root());
    let job = need!(Job::record(&lab));
    let Listed { cache, store, key, paths, .. } = &job.listed;
    let (daemon, published) = (store.daemon(), BinaryCache::published(&lab, cache, key, paths));
    for source in [format!("{daemon}?trusted=false"), published.to_string()] {
        let flags = format!(
            "--store {source} --secret-key {} --cache-dir {}",
            key.secret_file,
            lab.fresh("own")
        );
        lab.run(&format!("narfs bundle {flags} --profile profile --output again")).ok();
        assert!(job.bytes("again") == job.bytes("signed"), "{source}");
    }
    let unchecked = format!("--store {cache} --no-check-sigs --cache-dir unchecked");
    let stranger = Key::new(&lab, &store.nix, "stranger-1").secret_file;
    lab.run(&format!(
        "narfs bundle {unchecked} --secret-key {stranger} --profile profile --output again"
    ))
    .fails(1, &["without a check"]);
    assert!(job.bytes("again") == job.bytes("signed"));
}

#[test]
fn its_bytes_never_outrank_a_nar_and_are_never_passed_on_as_one() {
    let lab = need!(Lab::as_root());
    let [true_tree, false_tree] = ["true", "lies"].map(Tree::file);
    let Upstream { cache, key, paths, .. } = need!(Upstream::holding(&lab, &[true_tree]));
    let (path, other) = (&paths[0], BinaryCache::at(&lab, "other"));
    let (info, nar) = described(path.name(), &false_tree);
    other.add_unsigned(&info, "none", &nar);
    lab.write("profile", format!("narfs-profile 1\n{path} 0\n"));
    lab.run(&format!("narfs bundle --store {other}?trusted=true --cache-dir own --profile profile --output bundle")).ok();

    let (mount, socket) = lab.mount_serving(&format!("--offline {key} --bundle bundle"));
    assert_eq!(mount.read(path), Ok("lies".into()));
    assert!(mount.listing().is_empty() && !lab.is_cached(path));
    let served =
        lab.run(&format!("narfs export {path} --store unix://{socket} --cache-dir client"));
    served.fails(1, &["not valid"]);
    lab.run(&format!("narfs prefetch --store {cache} {key} {path}")).ok();
    assert_eq!(
        lab.mount(&format!("--offline {key} --bundle bundle")).read(path),
        Ok("true".into())
    );
}

#[test]
fn a_mount_with_a_bundle_survives_a_crash_and_a_real_job_runs_from_one() {
    let (lab, corpus) = (need!(Lab::as_root()), need!(Corpus::find()));
    let mount = lab.mount(&format!("{} --record profile", corpus.flags()));
    corpus.run(&lab, &mount.dir, "python").ok();
    lab.run(&format!("narfs bundle {} --profile profile --output bundle", corpus.flags())).ok();
    let mount =
        lab.mount(&format!("{} --offline --cache-dir empty --bundle bundle", corpus.flags()));
    mount.touch(format!("{}/lib", corpus.path("python3"))).unwrap();
    mount.replace_worker(Signal::KILL);
    assert_eq!(corpus.run(&lab, &mount.dir, "python").ok(), "42\n");
}

#[test]
fn what_it_covers_does_not_depend_on_the_order_or_the_manner_of_the_reads() {
    let lab = need!(Lab::as_root());
    let large = Tree::dir([("large", Tree::file(noise(7, LARGE)))]);
    let listed = need!(Listed::holding(&lab, &[large]));
    // The kernel reads further ahead if pages come in a row, and around a page that is mapped.
    lab.write(
        "read.py",
        format!(
            "import mmap, os, sys, zlib
file = os.open('{}/large', os.O_RDONLY)
mapped = mmap.mmap(file, 0, prot=mmap.PROT_READ)
manner, *pages = sys.argv[1:]
read = lambda at: mapped[at:at + 4096] if manner == 'map' else os.pread(file, 4096, at)
print(sorted(zlib.crc32(read(int(page) * 4096)) for page in pages))",
            listed.paths[0]
        ),
    );
    let run = |flags: &str, reads: &str| {
        let own = lab.fresh("own");
        lab.run(&format!("narfs run {flags} --cache-dir {own} -- python3 read.py {reads}")).ok()
    };
    for (recorded, replayed) in [
        ("read 1001 1000", &["read 1000 1001", "map 1000 1001"][..]),
        ("read 1008 1007", &["read 1007 1008"]),
        ("read 2000 1000", &["read 1000 2000", "map 2000 1000"]),
        ("map 2000 1000", &["map 1000 2000", "read 1000 2000"]),
    ] {
        let output = run(&format!("{listed} --record profile"), recorded);
        lab.run(&format!("narfs bundle {listed} --profile profile --output bundle")).ok();
        let before = listed.nars_sent();
        for reads in replayed {
            assert_eq!(run(&format!("{listed} --bundle bundle"), reads), output);
            assert_eq!(listed.nars_sent(), before, "{reads} after {recorded}");
            assert_eq!(run(&format!("--offline {} --bundle bundle", listed.key), reads), output);
        }
    }
}

#[test]
fn a_job_goes_on_without_one_that_the_disk_has_no_room_for() {
    let lab = need!(Lab::as_root());
    let trees = [16, 4, 7].map(|len| Tree::file(noise(len as u64, len * MIB)));
    let listed = need!(Listed::holding(&lab, &trees));
    let (paths, site) = (&listed.paths, FakeHttp::serving(&lab.path("")));
    let wanted = lab.write("wanted", noise(7, 7 * MIB));
    // The first never fits. The second does, until the job needs the room.
    for bundled in &paths[..2] {
        lab.run(&format!("narfs run {listed} --record profile -- cksum {bundled}")).ok();
        let flags = format!("--output bundle --secret-key {}", listed.key.secret_file);
        lab.run(&format!("narfs bundle {listed} --profile profile {flags}")).ok();
        let disk = lab.mkdir(&lab.fresh("disk"));
        lab.run(&format!("mount -t tmpfs -o size=10m,mode=755 tmpfs {disk}")).ok();
        let job = format!("cat {0} > /dev/null; cmp {1} {wanted}", paths[1], paths[2]);
        let run = format!("narfs run {listed} --cache-dir {disk} --bundle {site}/bundle");
        let outcome = lab.sh(&format!("{run} -- sh -ec '{job}'"));
        outcome.ok();
        assert!(!outcome.stderr.contains("ERROR"), "{}", outcome.stderr);
        if *bundled == paths[0] {
            assert_mentions(&outcome.stderr, &["WARN", "no room"]);
        }
    }
}
