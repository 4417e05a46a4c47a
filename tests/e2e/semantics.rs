//! These tests check what programs see in a mount.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{Access, FileType};

use crate::support::*;

/// This is a mount of a real store that holds one tree.
struct Mounted {
    mount: Mount,
    /// The tree appears at this path.
    dir: String,
    path: StorePath,
    store: NixStore,
    _daemon: Daemon,
}

fn mounted(lab: &Lab, tree: &Tree, flags: &str) -> Option<Mounted> {
    let store = NixStore::any(lab)?;
    let path = store.add("sample", tree);
    let daemon = store.daemon();
    let mount = lab.mount(&format!("--store {daemon} {flags}"));
    Some(Mounted { dir: mount.at(&path), mount, path, store, _daemon: daemon })
}

fn sample() -> Tree {
    Tree::dir([
        ("empty", Tree::file("")),
        ("file", Tree::file(noise(1, 513))),
        ("link", Tree::symlink("sub/../file")),
        ("program", Tree::program("#!/bin/sh\necho ran\n")),
        ("sub", Tree::dir([("deeper", Tree::dir([]))])),
        ("zeros", Tree::file(vec![0; MIB])),
    ])
}

#[test]
fn owner_mode_time_size_and_blocks_are_those_of_a_real_store() {
    let lab = Lab::new();
    let sample = need!(mounted(&lab, &sample(), ""));
    let stat = |name: &str| fs::symlink_metadata(format!("{}/{name}", sample.dir)).unwrap();
    for (name, mode, size, blocks) in [
        ("empty", 0o100444, 0, 0),
        ("file", 0o100444, 513, 2),
        ("program", 0o100555, 19, 1),
        ("zeros", 0o100444, 1 << 20, 2048),
    ] {
        let found = stat(name);
        assert_eq!((found.mode(), found.size(), found.blocks()), (mode, size, blocks), "{name}");
        assert_eq!(found.nlink(), 1);
    }
    assert_eq!((stat("link").mode(), stat("link").size()), (0o120777, 11));
    assert_eq!((stat("sub").mode(), stat("sub").nlink()), (0o40555, 3));
    for found in ["", "file", "link", "sub"].map(stat) {
        assert_eq!((found.uid(), found.gid(), found.mtime(), found.mtime_nsec()), (0, 0, 1, 0));
    }
}

#[test]
fn tools_that_look_for_holes_copy_every_byte() {
    let lab = Lab::new();
    let Mounted { dir, .. } = &need!(mounted(&lab, &sample(), ""));
    assert!(lab.sh(&format!("du -k {dir}/zeros")).ok().starts_with("1024\t"));
    lab.sh(&format!("mkdir tarred; tar --sparse -cC {dir} . | tar -xC tarred")).ok();
    lab.sh(&format!("cp -r --sparse=auto {dir} copied")).ok();
    for copy in ["tarred", "copied"] {
        assert!(Tree::load(lab.path(copy).as_ref()).unwrap() == sample(), "{copy}");
    }
    let file = File::open(format!("{dir}/zeros")).unwrap();
    assert_eq!(rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(0)), Ok(1 << 20));
}

/// Returns each name with its inode number, its type and the offset after it.
fn getdents(dir: &File, buffer_len: usize, mut each: impl FnMut(String, u64, FileType, u64)) {
    let mut buffer = Vec::with_capacity(buffer_len);
    let mut entries = rustix::fs::RawDir::new(dir, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        let entry = entry.unwrap();
        let name = entry.file_name().to_str().unwrap().to_owned();
        each(name, entry.ino(), entry.file_type(), entry.next_entry_cookie());
    }
}

#[test]
fn a_listing_opens_with_the_dots_and_agrees_with_stat() {
    let lab = Lab::new();
    let Mounted { mount, dir, store, .. } = &need!(mounted(&lab, &sample(), ""));
    let lone = store.add_all(&[Tree::file("x"), Tree::symlink("x")]);
    lone.iter().for_each(|path| mount.touch(path).unwrap());
    let (sub, deeper) = (format!("{dir}/sub"), format!("{dir}/sub/deeper"));
    // The second round is answered from the kernel's cache.
    for (dir, count) in [(dir, 8), (&sub, 3), (&deeper, 2), (&mount.dir, 5)].repeat(2) {
        let mut names = Vec::new();
        getdents(&File::open(dir).unwrap(), 4096, |name, inode, kind, _| {
            let stat = fs::symlink_metadata(format!("{dir}/{name}")).unwrap();
            assert_eq!(kind, FileType::from_raw_mode(stat.mode()), "{dir}/{name}");
            if *dir != mount.dir || name != ".." {
                assert_eq!(inode, stat.ino(), "{dir}/{name}");
            }
            names.push(name);
        });
        assert_eq!((&*names[0], &*names[1], names.len()), (".", "..", count), "{dir}");
    }
}

#[test]
fn a_directory_of_100_000_entries_gives_each_once_however_it_is_read() {
    let lab = Lab::new();
    let names: Vec<_> = (0..100_000).map(|number| format!("{number:06}")).collect();
    let Mounted { mount, store, .. } = &need!(mounted(&lab, &Tree::dir([]), ""));
    let path = path_named("wide");
    let real = lab.mkdir(&store.real(&path));
    for group in names.chunks(10_000) {
        let first = lab.write(&format!("{real}/{}", group[0]), "");
        group[1..].iter().for_each(|name| fs::hard_link(&first, format!("{real}/{name}")).unwrap());
    }
    store.register(&[(&path, &[])]);

    let read_from = |offset, buffer_len| {
        let dir = File::open(mount.at(&path)).unwrap();
        rustix::fs::seek(&dir, rustix::fs::SeekFrom::Start(offset)).unwrap();
        let mut found = Vec::new();
        getdents(&dir, buffer_len, |name, _, _, next| found.push((name, next)));
        found
    };
    let all = read_from(0, 1024);
    assert!(all[2..].iter().map(|(name, _)| name).eq(&names));
    assert!(read_from(0, 64) == all);
    for position in [0, 1, 77_777, 100_001] {
        assert!(read_from(all[position].1, 4096) == all[position + 1..], "after {position}");
    }
}

#[test]
fn the_root_lists_each_path_once_while_it_grows() {
    let lab = Lab::new();
    let Mounted { mount, store, .. } = &need!(mounted(&lab, &Tree::dir([]), ""));
    let paths = store.add_all(&vec![Tree::file("x"); 200]);
    let (old, mut new) = (&paths[..100], paths[100..].iter());
    old.iter().for_each(|path| mount.touch(path).unwrap());
    let mut seen = Vec::new();
    getdents(&File::open(&mount.dir).unwrap(), 256, |name, _, _, _| {
        seen.push(name);
        new.next().inspect(|path| mount.touch(path).unwrap());
    });
    assert!(old.iter().all(|path| seen.contains(&path.base_name())));
    assert_eq!(std::collections::BTreeSet::from_iter(&seen).len(), seen.len());
    wait_until("the root lists them all", || mount.listing().len() == 200);
}

#[test]
fn names_and_targets_that_are_not_utf_8_are_served_byte_for_byte() {
    let lab = Lab::new();
    let entries = [
        (b"\xff\xfe".to_vec(), Tree::file("x")),
        (b"line\nbreak".to_vec(), Tree::symlink(b"\x80/\xc3")),
        (vec![b'n'; 255], Tree::symlink([b't'; 4095])),
    ];
    let tree = Tree::Directory(entries.into());
    let sample = need!(mounted(&lab, &tree, ""));
    sample.mount.assert_holds(&sample.path, &tree);
}

#[test]
fn a_store_path_can_be_a_lone_file_or_symlink_or_be_empty() {
    let lab = Lab::new();
    let script = Tree::program("#!/bin/sh\necho ran\n");
    let Mounted { mount, dir, path, store, .. } = &need!(mounted(&lab, &script, ""));
    let binary = Tree::program(fs::read("/bin/bash").unwrap());
    let trees = [binary, Tree::symlink(path.base_name()), Tree::file(""), Tree::dir([])];
    let paths = store.add_all(&trees);
    assert_eq!(lab.run(&mount.at(&paths[1])).ok(), "ran\n");
    assert_eq!(lab.run(&format!("{} {dir}", mount.at(&paths[0]))).ok(), "ran\n");
    paths.iter().zip(&trees).for_each(|(path, tree)| mount.assert_holds(path, tree));
    assert_eq!(mount.touch(format!("{path}/below")), Err(Errno::NOTDIR));
    assert_eq!(mount.touch(format!("{}/below", paths[3])), Err(Errno::NOENT));
}

#[test]
fn statfs_gives_the_figures_of_the_cache() {
    let lab = Lab::new();
    let sample = need!(mounted(&lab, &sample(), "--cache-size 64M"));
    sample.mount.touch(&sample.path).unwrap();
    let found = rustix::fs::statvfs(&sample.mount.dir).unwrap();
    assert_eq!((found.f_blocks * found.f_frsize, found.f_namemax), (64 << 20, 255));
    let used = ((found.f_blocks - found.f_bfree) * found.f_frsize) as usize;
    assert!(used.abs_diff(lab.cache_blocks()) <= 16384, "{used}");
    assert_mentions(&lab.run(&format!("df -h {}", sample.mount.dir)).ok(), &["64M"]);
}

#[test]
fn every_change_is_refused_with_erofs() {
    let lab = Lab::new();
    let Mounted { mount, dir, .. } = &need!(mounted(&lab, &sample(), ""));
    let (file, new) = (format!("{dir}/file"), format!("{dir}/new"));
    let results = [
        errno(fs::write(&file, "x")),
        errno(fs::write(&new, "x")),
        errno(fs::create_dir(&new)),
        errno(fs::create_dir(format!("{}/.links", mount.dir))),
        errno(fs::remove_file(&file)),
        errno(fs::rename(&file, &new)),
        errno(fs::hard_link(&file, &new)),
        rustix::fs::chmod(&file, 0o777.into()),
        rustix::fs::access(&file, Access::WRITE_OK),
        rustix::fs::setxattr(&file, "user.a", b"b", rustix::fs::XattrFlags::empty()),
    ];
    assert_eq!(results, [Err(Errno::ROFS); 10]);
    assert_eq!(rustix::fs::access(&file, Access::EXEC_OK), Err(Errno::ACCESS));
}

#[test]
fn ioctls_and_xattrs_are_refused_in_a_way_that_tools_accept() {
    let lab = Lab::new();
    let Mounted { mount, dir, .. } = &need!(mounted(&lab, &sample(), ""));
    for line in [format!("cp -a {dir} copy"), format!("ls -lR {dir}")] {
        let outcome = lab.run(&line);
        outcome.ok();
        assert_eq!(outcome.stderr, "", "{line}");
    }
    let script = format!(
        "import errno, fcntl, termios\n\
         try: fcntl.ioctl(open('{dir}/file'), termios.TCGETS, bytes(64))\n\
         except OSError as error: print(errno.errorcode[error.errno])"
    );
    assert_eq!(lab.python(&script).ok(), "ENOTTY\n");
    let flags = rustix::fs::ioctl_getflags(File::open(format!("{dir}/file")).unwrap());
    assert!(matches!(flags, Err(Errno::NOTTY | Errno::OPNOTSUPP)), "{flags:?}");
    let value = rustix::fs::getxattr(format!("{dir}/file"), "user.a", &mut [0; 8]);
    assert!(matches!(value, Err(Errno::NODATA | Errno::OPNOTSUPP)), "{value:?}");
    assert!(!mount.log().contains("WARN") && !mount.log().contains("ERROR"), "{}", mount.log());
}

#[test]
fn overlayfs_finds_lazy_paths_and_copies_them_up() {
    let lab = need!(Lab::as_root());
    let Mounted { mount, path, .. } = &need!(mounted(&lab, &sample(), ""));
    let (lower, name) = (&mount.dir, path.base_name());
    let script = format!(
        "mkdir layers merged; mount -t tmpfs tmpfs layers; mkdir layers/upper layers/work
         mount -t overlay overlay -o lowerdir={lower},upperdir=layers/upper,workdir=layers/work merged
         echo 'echo again' >> merged/{name}/program; merged/{name}/program"
    );
    assert_eq!(lab.sh(&script).ok(), "ran\nagain\n");
    mount.assert_holds(path, &sample());
}

#[test]
fn reads_at_any_offset_past_the_end_and_through_mmap_are_exact() {
    let lab = Lab::new();
    let contents = noise(2, 3 * MIB + 123);
    let tree = Tree::dir([("a", Tree::file(&contents)), ("b", Tree::file("the neighbour"))]);
    let Mounted { mount, dir, path, store, .. } = &need!(mounted(&lab, &tree, ""));
    let file = File::open(format!("{dir}/a")).unwrap();
    let mut rng = fastrand::Rng::with_seed(2);
    let ends = [contents.len() - 1, contents.len(), contents.len() + 1, 1 << 40];
    for offset in
        ends.into_iter().chain((0..100).map(|_| fastrand::Rng::usize(&mut rng, ..3 * MIB)))
    {
        mount.drop_pages(format!("{path}/a"));
        let mut buffer = vec![0; 1 + offset % 300_000];
        let count = file.read_at(&mut buffer, offset as u64).unwrap();
        let rest = contents.get(offset..).unwrap_or_default();
        assert!(buffer[..count] == rest[..buffer.len().min(rest.len())], "at {offset}");
    }
    mount.drop_pages(format!("{path}/a"));
    let script = format!(
        "import mmap\nfile = open('{dir}/a')\n\
         for flags in mmap.MAP_PRIVATE, mmap.MAP_SHARED:\n  \
           print(mmap.mmap(file.fileno(), 0, flags, mmap.PROT_READ)[:] == open('{}/a', 'rb').read())",
        store.real(path)
    );
    assert_eq!(lab.python(&script).ok(), "True\nTrue\n");
}

#[test]
fn a_file_over_4_gib_is_exact_and_is_fetched_in_little_memory() {
    let lab = Lab::new();
    let Mounted { mount, store, .. } = &need!(mounted(&lab, &Tree::dir([]), ""));
    let path = path_named("huge");
    lab.write(&store.real(format!("{path}/later")), "beyond 4 GiB");
    let real = File::create(store.real(format!("{path}/huge"))).unwrap();
    let marks = [0, (1 << 31) - 4, (1 << 32) - 4, (1 << 32) + 100_000u64];
    marks.iter().for_each(|mark| real.write_all_at(&(!mark).to_le_bytes(), *mark).unwrap());
    store.register(&[(&path, &[])]);

    let file = File::open(mount.at(format!("{path}/huge"))).unwrap();
    assert_eq!(file.metadata().unwrap().len(), marks[3] + 8);
    for mark in marks {
        let mut found = [0; 8];
        file.read_exact_at(&mut found, mark).unwrap();
        assert_eq!(u64::from_le_bytes(found), !mark);
    }
    assert_eq!(mount.read(format!("{path}/later")), Ok("beyond 4 GiB".into()));
    let peak = peak_memory(mount.worker());
    assert!(peak < 64 * MIB, "{peak}");
}

#[test]
fn a_second_user_can_read_and_run_only_with_allow_other() {
    let lab = need!(Lab::as_root());
    let private = need!(mounted(&lab, &sample(), ""));
    lab.run(&format!("{AS_NOBODY} cat {}/file", private.dir)).fails(1, &["Permission denied"]);

    let Mounted { mount, dir, .. } = &need!(mounted(&lab, &sample(), "--allow-other"));
    assert_eq!(lab.run(&format!("{AS_NOBODY} {dir}/program")).ok(), "ran\n");
    lab.run(&format!("{AS_NOBODY} ls -R {}", mount.dir)).ok();
    let (_, line) = mount_table().into_iter().find(|(point, _)| *point == *mount.dir).unwrap();
    assert_mentions(&line, &["fuse.narfs ro,", "nosuid", "nodev"]);
}

#[test]
fn a_warm_tree_is_read_without_asking_narfs() {
    let lab = Lab::new();
    let Mounted { mount, dir, path, .. } = &need!(mounted(&lab, &sample(), ""));
    let walk =
        format!("tar -cC {dir} . | cksum; cat {dir}/link >/dev/null; test ! -e {dir}/absent");
    mount.assert_holds(path, &sample());
    // The kernel asks again for the attributes of what it has just read, once.
    lab.sh(&walk).ok();
    let expected = lab.sh(&walk).ok();
    let worker = mount.worker();
    send(worker, Signal::STOP);
    assert_eq!(lab.sh(&walk).ok(), expected);
    send(worker, Signal::CONT);
}

#[test]
fn an_idle_mount_neither_spins_nor_wakes() {
    let lab = Lab::new();
    let Mounted { mount, path, .. } = &need!(mounted(&lab, &sample(), ""));
    mount.assert_holds(path, &sample());
    let processes = [mount.worker(), mount.process.pid()];
    let activity = || processes.map(|pid| (cpu_ticks(pid), wakeups(pid)));
    wait_until("narfs is idle for two seconds", || {
        let before = activity();
        std::thread::sleep(std::time::Duration::from_secs(2));
        activity() == before
    });
}
