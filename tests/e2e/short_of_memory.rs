//! Downloads queue within the `--memory` budget, and one can always run.

use std::time::{Duration, Instant};

use narfs_types::{NarHash, PathInfo};
use serde_json::{Value, json};

use crate::support::*;

/// Each decoder needs a window of this size, and each NAR is long enough to fill it.
const WINDOW: usize = 16 * MIB;
const XZ: &str = "xz --lzma2=preset=0,dict=16MiB";
const ZSTD: &str = "zstd -1 --long=24";

/// Adds `count` paths with the same contents, compressed by `command`.
fn add_compressed(lab: &Lab, cache: &BinaryCache, command: &str, count: usize) -> Vec<StorePath> {
    let compression = command.split(' ').next().unwrap();
    let (info, nar) = described("large", &Tree::file(vec![1; WINDOW]));
    let file = filtered(lab, command, &nar);
    let add = |number| {
        let path = path_named(&format!("{compression}-{number}"));
        cache.add_unsigned(&PathInfo { path: path.clone(), ..info.clone() }, compression, &file);
        path
    };
    (0..count).map(add).collect()
}

/// Waits until a process has taken no processor time for 300 ms.
fn wait_until_idle(pid: u32) {
    let (mut ticks, mut since) = (cpu_ticks(pid), Instant::now());
    wait_until("narfs has done all that it can", || {
        let now = cpu_ticks(pid);
        if now != ticks {
            (ticks, since) = (now, Instant::now());
        }
        since.elapsed() > Duration::from_millis(300)
    });
}

/// Looks up many paths at once. No download ends before all that were started have filled their
/// decoders, so the peak does not depend on how the threads are scheduled.
fn check_peak_memory(command: &str) {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, "cache");
    let paths = add_compressed(&lab, &cache, command, 16);
    let (server, gate) = (FakeHttp::serving(&cache.dir), Gate::default());
    let watcher = gate.watcher();
    server.intercept(move |request, response| {
        response.unfinished_until = request.is_for_nar().then(|| watcher.clone());
    });
    let mount = lab.mount_with(&format!("--store {server}?trusted=true"), |narfs| {
        narfs.env("NARFS_MEMORY", "32M");
    });
    let worker = mount.worker();
    let stat = |path| lab.spawn(lab.command("stat -c %s").arg(mount.at(path)));
    let lookups = Vec::from_iter(paths.iter().map(stat));
    wait_until("every path is asked for", || {
        server.requests(Request::is_for_narinfo).len() >= paths.len()
    });
    wait_until_idle(worker);
    gate.open();
    for mut lookup in lookups {
        assert_eq!(lookup.wait().ok(), format!("{WINDOW}\n"));
    }
    let peak = peak_memory(worker);
    assert!(peak < 32 * MIB + WINDOW + 64 * MIB, "the peak was {} MiB", peak / MIB);
}

#[test]
fn many_lookups_at_once_of_xz_nars_stay_within_the_budget() {
    check_peak_memory(XZ);
}

#[test]
fn many_lookups_at_once_of_zstd_nars_with_long_windows_stay_within_the_budget() {
    check_peak_memory(ZSTD);
}

#[test]
fn a_budget_smaller_than_one_decoder_still_fetches_everything() {
    let lab = Lab::new();
    let tree = Tree::file(noise(1, 4 * MIB));
    let published = need!(Published::holding(&lab, std::slice::from_ref(&tree)));
    let cache = BinaryCache::at(&lab, "cache");
    let paths = [XZ, ZSTD].map(|command| add_compressed(&lab, &cache, command, 2)).concat();
    let mount = lab.mount(&format!("{published} --store {cache}?trusted=true --memory 1M"));
    let large = Tree::file(vec![1; WINDOW]);
    std::thread::scope(|scope| {
        for path in &paths {
            scope.spawn(|| mount.assert_holds(path, &large));
        }
        mount.assert_holds(&published.paths[0], &tree);
    });
}

#[test]
fn the_budget_comes_from_the_flag_the_variable_or_the_file_in_that_order() {
    let lab = Lab::new();
    lab.write("config.toml", "memory = '111M'\n");
    let show = "narfs config show --store memory:// --config config.toml";
    for (script, budget) in [
        (show.to_owned(), "111"),
        (format!("NARFS_MEMORY=222M {show}"), "222"),
        (format!("NARFS_MEMORY=222M {show} --memory 333M"), "333"),
    ] {
        let shown = lab.sh(&script).ok();
        let is_budget = |line: &str| line.starts_with("memory") && line.contains(budget);
        assert!(shown.lines().any(is_budget), "{shown}");
    }
}

/// Writes 64 paths that share one NAR, each with a listing whose tree takes over 3 MiB.
fn add_large_trees(lab: &Lab, cache: &BinaryCache) -> Vec<StorePath> {
    let files = (0..12_000).map(|number| (format!("{number:0250}").into_bytes(), Tree::file("")));
    let (info, nar) = described("wide", &Tree::Directory(files.collect()));
    let mut index = narfs_nar::IndexBuilder::default();
    index.push(&nar).unwrap();
    let listing = lab.write("listing", index.finish().unwrap().to_listing().unwrap());
    let file = filtered(lab, "zstd", &nar);
    let add = |number| {
        let path = path_named(&format!("wide-{number}"));
        cache.add_unsigned(&PathInfo { path: path.clone(), ..info.clone() }, "zstd", &file);
        std::fs::hard_link(&listing, cache.listing_file(&path)).unwrap();
        path
    };
    (0..64).map(add).collect()
}

/// Looks into all of `paths`, so many at a time.
fn check_looks_within_budget(mount: &Mount, paths: &[StorePath], at_once: usize) {
    let (worker, name) = (mount.worker(), &format!("{:0250}", 7));
    let idle = peak_memory(worker);
    for paths in paths.chunks(at_once) {
        std::thread::scope(|scope| {
            for path in paths {
                scope.spawn(move || mount.touch(format!("{path}/{name}")).unwrap());
            }
        });
    }
    let peak = peak_memory(worker);
    // The oldest request of each kind may overrun its share, and the one listing that is being
    // unpacked takes several times its size on top. All the trees together take 200 MiB.
    assert!(peak - idle < (32 + 32) * MIB, "it grew from {} to {} MiB", idle / MIB, peak / MIB);
}

#[test]
fn many_large_listings_in_a_row_stay_within_the_budget() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, "cache");
    let (paths, server) = (add_large_trees(&lab, &cache), FakeHttp::serving(&cache.dir));
    let mount = lab.mount(&format!("--store {server}?trusted=true --memory 32M"));
    check_looks_within_budget(&mount, &paths, 1);
    assert!(server.requests(Request::is_for_listing).len() >= paths.len());
}

/// HTTP/2 takes in a window's worth of each answer, whether that is being read or not.
#[test]
fn many_large_listings_at_once_stay_within_the_budget() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, "cache");
    let paths = add_large_trees(&lab, &cache);
    let server = need!(Nginx::start(&lab, &format!("root {};", cache.dir), true));
    let mount = lab.mount_with(&format!("--store {server}?trusted=true --memory 32M"), |narfs| {
        narfs.env("NIX_SSL_CERT_FILE", server.ca_file.as_ref().unwrap());
    });
    check_looks_within_budget(&mount, &paths, paths.len());
    assert!(server.requests().iter().any(|[.., file]| file.ends_with(".ls")));
}

#[test]
fn many_large_trees_of_a_bundle_stay_within_the_budget() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, "cache");
    let paths = add_large_trees(&lab, &cache);
    // It is far quicker to repeat the tree of one path than to bundle them all.
    lab.write("profile", format!("narfs-profile 1\n{} 0\n", paths[0]));
    let flags = format!("--store {cache}?trusted=true --cache-dir own");
    lab.run(&format!("narfs bundle {flags} --profile profile --output one")).ok();
    let one = std::fs::read(lab.path("one")).unwrap();
    let (magic, rest) = one.split_at("narfs-bundle-1\n\n".len());
    let (len, rest) = rest.split_first_chunk().unwrap();
    let (head, parts) = rest[32..].split_at(u32::from_le_bytes(*len) as usize);
    let mut head: Value = serde_json::from_slice(&zstd::decode_all(head).unwrap()).unwrap();
    let tree = &parts[..head["parts"][0]["size"].as_u64().unwrap() as usize];
    let renamed = |path| {
        let mut described = head["paths"][0].clone();
        described["info"]["path"] = json!(path);
        described
    };
    head["paths"] = paths.iter().map(renamed).collect();
    head["parts"] = vec![head["parts"][0].clone(); paths.len()].into();
    let head = zstd::encode_all(head.to_string().as_bytes(), 1).unwrap();
    let (len, hash) = ((head.len() as u32).to_le_bytes(), NarHash::of(&head).0);
    lab.write("bundle", [magic, &len, &hash, &head, &tree.repeat(paths.len())].concat());
    let mount = lab.mount("--offline --bundle bundle --memory 32M");
    check_looks_within_budget(&mount, &paths, paths.len());
}
