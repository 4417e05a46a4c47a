//! Downloads queue within the `--memory` budget, and one can always run.

use std::time::{Duration, Instant};

use narfs_types::PathInfo;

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
