//! When the bound or the disk is too small, narfs slows down or evicts, and does not fail.

use std::io::Write;
use std::os::unix::net::UnixStream;

use crate::support::*;

const LEN: usize = 8 * MIB;

/// Reads the first `len` bytes of two paths in turns, through a cache that fits only one of them.
fn check_reading_in_turns(len: usize) {
    let lab = Lab::new();
    let daemon = FakeDaemon::start(&lab);
    let files = [1, 2].map(|seed| {
        let contents = noise(seed, LEN);
        (daemon.add(&format!("large-{seed}"), &Tree::file(&contents)), contents)
    });
    let mount = lab.mount(&format!("--store {daemon} --cache-size 12M"));
    for offset in (0..len).step_by(MIB / 4) {
        for (path, contents) in &files {
            mount.assert_reads(path, contents, offset..offset + MIB / 4);
        }
    }
    let (read, downloaded) = (2 * len, mount.count("bytes_downloaded"));
    assert!(downloaded <= 2 * read, "{downloaded} bytes were downloaded to read {read}");
    wait_until("a warning names the bound", || {
        mount.log().lines().any(|line| line.contains("WARN") && line.contains("--cache-size"))
    });
    wait_until("the cache is within its bound", || lab.cache_blocks() <= 12 * MIB);
}

#[test]
fn paths_that_are_read_in_turns_overrun_the_bound_and_are_not_downloaded_again_and_again() {
    check_reading_in_turns(LEN);
}

#[test]
fn the_bound_holds_again_by_itself_when_programs_stop_reading_halfway() {
    check_reading_in_turns(LEN * 5 / 8);
}

/// Fills the cache with `count` paths of 1 MiB, and starts a server that takes uploads.
fn serve_with_entries(lab: &Lab, count: u64, flags: &str) -> (Daemon, BinaryCache) {
    let daemon = FakeDaemon::start(lab);
    for seed in 0..count {
        let path = daemon.add(&format!("cached-{seed}"), &Tree::file(noise(seed, MIB)));
        lab.run(&format!("narfs prefetch {path} --store {daemon} {flags}")).ok();
    }
    assert_eq!(lab.list("xdg/narfs/paths").len() as u64, count);
    let kept = BinaryCache::at(lab, &lab.mkdir("kept"));
    (lab.serve(&format!("--writable --store {kept}?trusted=true {flags}")), kept)
}

#[test]
fn an_upload_to_a_full_disk_evicts_to_make_room() {
    let lab = need!(Lab::as_root());
    lab.sh("mkdir xdg; mount -t tmpfs -o size=6m,mode=755 tmpfs xdg").ok();
    let (server, kept) = serve_with_entries(&lab, 5, "");
    let (info, nar) = described("upload", &Tree::file(noise(99, 3 * MIB)));
    let mut client = WireClient::connect(&server.socket, 38);
    client.add(&info, &nar).unwrap();
    assert!(kept.has(&info.path));
    assert!(client.nar(&info.path).unwrap() == nar);
}

#[test]
fn an_upload_under_way_counts_against_the_bound() {
    let lab = Lab::new();
    let (server, _) = serve_with_entries(&lab, 7, "--cache-size 8M");
    let (info, nar) = described("upload", &Tree::file(noise(99, 6 * MIB)));
    // The stream holds a handshake and an AddToStoreNar that lacks its last byte.
    let opening = [numbers(&[0x6e697863, 0x123, 0, 0, 39]), word(info.path.to_string())].concat();
    let request = [opening, encode_info(&info), numbers(&[0, 1, nar.len() as u64])].concat();
    let mut stream = UnixStream::connect(&server.socket).unwrap();
    stream.set_write_timeout(Some(HANG_LIMIT)).unwrap();
    stream.write_all(&[&request, &nar[..nar.len() - 1]].concat()).unwrap();
    wait_until("entries have made room for it", || lab.blocks_in("xdg/narfs/paths") <= 3 * MIB);
}
