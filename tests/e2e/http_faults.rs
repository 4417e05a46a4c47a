//! These tests use web servers that fail.

use std::time::Duration;

use crate::support::*;

/// Mounts a cache with `count` paths of noise, each seeded by its number.
fn set_up(lab: &Lab, count: u64, flags: &str) -> Option<(Mount, FakeHttp, Upstream)> {
    let upstream = Upstream::holding(lab, &Vec::from_iter((0..count).map(blob)))?;
    let server = FakeHttp::serving(&upstream.cache.dir);
    Some((lab.mount(&format!("--store {server} {} {flags}", upstream.key)), server, upstream))
}

fn blob(seed: u64) -> Tree {
    Tree::file(noise(seed, 300_000))
}

const KINDS: [fn(&Request) -> bool; 2] = [Request::is_for_narinfo, Request::is_for_nar];

#[test]
fn a_passing_failure_is_retried() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 8, ""));
    let cases =
        [408, 429, 500, 503].into_iter().flat_map(|status| KINDS.map(|kind| (status, kind)));
    for (seed, (status, is_affected)) in cases.enumerate() {
        let mut failure = Some(Response::new(status, ""));
        server.intercept(move |request, response| {
            failure
                .take_if(|_| is_affected(request))
                .into_iter()
                .for_each(|failure| *response = failure);
        });
        mount.assert_holds(&paths[seed], &blob(seed as u64));
    }
}

#[test]
fn a_lasting_failure_gives_eio_after_a_few_tries_and_is_not_remembered() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 4, ""));
    let cases = [429, 502].into_iter().flat_map(|status| KINDS.map(|kind| (status, kind)));
    for (seed, (status, is_affected)) in cases.enumerate() {
        let mut long_pause = (seed == 0).then(|| "Retry-After: 86400".to_owned());
        server.intercept(move |request, response| {
            if is_affected(request) {
                *response = Response::new(status, "");
                response.headers.extend(long_pause.take());
            }
        });
        let earlier = server.requests(is_affected).len();
        mount.assert_refuses(&paths[seed], &[&server.to_string(), &status.to_string()]);
        assert!((2..=10).contains(&(server.requests(is_affected).len() - earlier)));
        server.repair();
        mount.assert_holds(&paths[seed], &blob(seed as u64));
    }
}

#[test]
fn a_403_means_absent_only_while_nix_cache_info_can_be_read() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 2, ""));
    for status in [403, 410] {
        server.intercept(move |_, response| {
            if response.status == 404 {
                response.status = status;
            }
        });
        assert_eq!(mount.touch(path_named(&format!("absent-{status}"))), Err(Errno::NOENT));
    }
    mount.touch(&paths[0]).unwrap();
    server.intercept(|_, response| *response = Response::new(403, "expired"));
    mount.assert_refuses(&paths[1], &["403"]);
}

#[test]
fn an_html_page_in_place_of_a_file_is_called_that() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 1, ""));
    for is_affected in [|_: &Request| true, KINDS[0], KINDS[1]] {
        server.intercept(move |request, response| {
            if is_affected(request) {
                *response = Response::new(200, "<!DOCTYPE html>\n<title>Please: log in</title>\n");
                response.headers.push("Content-Type: text/html".into());
            }
        });
        mount.assert_refuses(&paths[0], &["HTML page"]);
    }
    server.repair();
    mount.assert_holds(&paths[0], &blob(0));
}

#[test]
fn a_huge_narinfo_is_refused_in_little_memory() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 1, ""));
    server.intercept(|request, response| {
        if request.is_for_narinfo() {
            response.body.resize(100 * MIB, b'\n');
        }
    });
    mount.assert_refuses(&paths[0], &["narinfo"]);
    assert!(peak_memory(mount.worker()) < 64 * MIB);
}

#[test]
fn a_download_that_is_cut_again_and_again_resumes_where_it_was() {
    let lab = Lab::new();
    let (mount, server, Upstream { cache, store, paths, .. }) = need!(set_up(&lab, 2, ""));
    let zstd = BinaryCache::of(&lab, &store, "zstd");
    cache.replace_nar(&paths[1], "zstd", std::fs::read(zstd.nar_file(&paths[1])).unwrap());
    server.intercept(|_, response| response.cut_at = Some(40_000));
    mount.assert_holds(&paths[0], &blob(0));
    mount.assert_holds(&paths[1], &blob(1));
    let requests = server.requests(Request::is_for_nar);
    assert!(requests[1].header("range").unwrap().starts_with("bytes=40000-"));
    assert!(mount.count("bytes_downloaded") < 700_000);
}

#[test]
fn a_cut_download_starts_over_where_ranges_do_not_work_and_the_hash_covers_the_whole() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 3, ""));
    let afterwards: [fn(&mut Response); 3] = [
        |response| response.ignores_range = true,
        |response| response.range_starts_at = Some(1000),
        |response| response.body[200_000] ^= 1,
    ];
    for (seed, misbehave) in afterwards.into_iter().enumerate() {
        let mut cut = Some(100_000);
        server.intercept(move |request, response| {
            if request.is_for_nar() {
                response.cut_at = cut.take();
                misbehave(response);
            }
        });
        match seed {
            2 => mount.assert_refuses(&paths[seed], &["hash"]),
            _ => mount.assert_holds(&paths[seed], &blob(seed as u64)),
        }
    }
}

#[test]
fn a_stalled_server_times_out_and_a_slow_one_does_not() {
    let lab = Lab::new();
    let (mount, server, Upstream { paths, .. }) = need!(set_up(&lab, 1, "--timeout 500ms"));
    let pause = |is_affected: fn(&Request) -> bool, pause| {
        server.intercept(move |request, response| {
            response.pause = if is_affected(request) { pause } else { Duration::ZERO };
        });
    };
    for kind in KINDS {
        pause(kind, HANG_LIMIT);
        mount.assert_refuses(&paths[0], &[&server.to_string(), "500ms"]);
        // The second attempt may outlast the lookup by a moment, and the next lookup would join it.
        wait_until("both attempts have ended", || {
            mount.status()["sources"][0]["errors"].as_u64() > Some(1)
        });
    }
    pause(Request::is_for_nar, Duration::from_millis(80));
    mount.assert_holds(&paths[0], &blob(0));
}

#[test]
fn a_path_uploaded_just_after_a_miss_is_found() {
    let lab = Lab::new();
    let (mount, _server, Upstream { cache, store, key, .. }) = need!(set_up(&lab, 1, ""));
    let path = store.add("late", &Tree::file("late"));
    store.sign_all(&key);
    assert_eq!(mount.touch(&path), Err(Errno::NOENT));
    cache.fill(&store, "xz");
    wait_until("the path is found", || mount.read(&path) == Ok("late".into()));
}

#[test]
fn with_no_network_the_mount_comes_up_and_serves_what_is_cached() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let mut nginx = need!(Nginx::serving(&lab, &cache.dir));
    lab.run(&format!("narfs prefetch {} --store {nginx} {key}", paths[0])).ok();
    nginx.process.kill();
    let mount = lab.mount(&format!("--store {nginx} {key}"));
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    mount.assert_refuses(&paths[1], &[&nginx.to_string(), "refused"]);
}

#[test]
fn a_server_that_never_answers_gets_one_error_line_and_is_used_again_once_it_is_back() {
    let lab = Lab::new();
    let listed = need!(Listed::tools(&lab, 1));
    listed.server.intercept(|_, response| response.latency = 10 * HANG_LIMIT);
    let (mount, path) = (lab.mount(&format!("{listed} --timeout 2s")), &listed.paths[0]);
    for number in 0..20 {
        assert_eq!(mount.touch(format!("{path}/lib/{number}.so")), Err(Errno::IO));
    }
    assert_eq!(mount.log().matches("ERROR").count(), 1, "{}", mount.log());
    listed.server.repair();
    wait_until("the path is served", || mount.touch(path).is_ok());
    mount.assert_holds(path, &package_of("tool0"));
}

#[test]
fn a_malformed_narinfo_or_a_missing_nar_fails_only_its_own_path() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 4));
    lab.write(&cache.narinfo_file(&paths[0]), "StorePath: nonsense\n");
    std::fs::remove_file(cache.nar_file(&paths[2])).unwrap();
    let server = FakeHttp::serving(&cache.dir);
    for source in [server.to_string(), cache.to_string()] {
        let flags = format!("--store {source} {key} --cache-dir {}", lab.fresh("own"));
        let (mount, socket) = lab.mount_serving(&flags);
        for pair in paths.chunks(2) {
            assert_eq!(mount.touch(&pair[0]), Err(Errno::IO));
            assert_eq!(mount.status()["sources"][0]["healthy"], true, "{source}");
            assert!(WireClient::connect(&socket, 38).info(&pair[1]).is_some());
        }
    }
}
