//! These tests cover the features of HTTP that real caches use.

use crate::support::*;

const PASSWORD: &str = "hunter2-secret";

fn with_password(lab: &Lab) -> String {
    let users = lab.write("users", format!("alice:{{PLAIN}}{PASSWORD}\n"));
    format!("auth_basic cache; auth_basic_user_file {users};")
}

#[test]
fn https_uses_http_2_over_one_connection_and_only_with_a_trusted_certificate() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 10));
    let nginx = need!(Nginx::start(&lab, &format!("root {};", cache.dir), true));
    let flags = format!("--store {nginx} {key}");
    lab.mount(&flags).assert_refuses(&paths[0], &["certificate", "NIX_SSL_CERT_FILE"]);

    let mount = lab.mount_with(&flags, |narfs| {
        narfs.env("NIX_SSL_CERT_FILE", nginx.ca_file.as_ref().unwrap());
    });
    (0..)
        .zip(&paths)
        .for_each(|(number, path)| assert_eq!(mount.read(path), Ok(number.to_string())));
    let requests = nginx.requests();
    assert!(requests.len() >= 19 && requests.iter().all(|request| request[1] == "HTTP/2.0"));
    assert!(requests[4..].iter().all(|request| request[0] == requests[4][0]), "{requests:?}");
}

#[test]
fn the_systems_certificates_are_trusted() {
    let lab = need!(Lab::as_root());
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let nginx = need!(Nginx::start(&lab, &format!("root {};", cache.dir), true));
    let ca_file = nginx.ca_file.as_ref().unwrap();
    let script = format!(
        "mount --bind {ca_file} /etc/ssl/certs/ca-certificates.crt
         narfs prefetch {} --store {nginx} {key}",
        paths[0]
    );
    lab.finish(lab.command("unshare --mount sh -ec").arg(script)).ok();
}

#[test]
fn a_ca_file_or_a_cache_under_the_mount_point_does_not_deadlock() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let nginx = need!(Nginx::start(&lab, &format!("root {};", cache.dir), true));
    let dir = lab.mkdir("mnt");
    let _guard = Detached(&lab, &dir);
    lab.sh(&format!("cp -r {} mnt/cache; cp {} mnt/", cache.dir, nginx.ca_file.as_ref().unwrap()))
        .ok();
    let mount = format!("narfs mount mnt --daemon {key} --store");
    lab.sh(&format!("{mount} file://{dir}/cache")).fails(1, &["mnt/cache", "mount point"]);
    let script =
        format!("NIX_SSL_CERT_FILE={dir}/ca.pem {mount} {nginx}; cat mnt/{}", paths[0].base_name());
    let outcome = lab.sh(&script);
    if outcome.stdout != "0" {
        outcome.fails(1, &["ca.pem", "mount point"]);
    }
}

#[test]
fn plain_http_reuses_its_connections_and_a_last_slash_changes_nothing() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 20));
    let nginx = need!(Nginx::start(
        &lab,
        &format!("merge_slashes off; location /sub/ {{ alias {}/; }}", cache.dir),
        false
    ));
    for (end, paths) in ["", "/"].iter().zip(paths.chunks(10)) {
        let mount = lab.mount(&format!("--store {nginx}/sub{end} {key}"));
        paths.iter().for_each(|path| mount.touch(path).unwrap());
    }
    let requests = nginx.requests();
    let connections = std::collections::HashSet::<_>::from_iter(requests.iter().map(|it| &it[0]));
    assert!(connections.len() <= 10, "{requests:?}");
    assert!(!requests.iter().any(|request| request[4].contains("//")));
}

#[test]
fn a_password_comes_from_the_url_or_else_from_netrc() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 4));
    let directives = format!("root {}; {}", cache.dir, with_password(&lab));
    let nginx = need!(Nginx::start(&lab, &directives, false));
    lab.mount(&format!("--store {nginx} {key}")).assert_refuses(&paths[0], &["401", "netrc"]);
    let mistaken = |start| format!("--store {} {key}", nginx.to_string().replace("http://", start));
    lab.mount(&mistaken("http://alice:wrong@")).assert_refuses(&paths[0], &["401", "refused"]);
    lab.mount(&mistaken("https://")).assert_refuses(&paths[0], &["plain HTTP"]);

    let prefetch = |number: usize, url: &str| {
        lab.run(&format!("narfs prefetch {} --store {url} {key}", paths[number])).ok();
    };
    let entry = format!("login alice\n  password {PASSWORD}\n");
    lab.write(
        "nix-conf/netrc",
        format!("machine other login a password b\nmachine 127.0.0.1 {entry}"),
    );
    prefetch(0, &nginx.to_string());

    lab.write("nix-conf/netrc", "machine 127.0.0.1 login alice password wrong\n");
    prefetch(1, &format!("http://alice:{}@127.0.0.1:{}", PASSWORD.replace('-', "%2D"), nginx.port));

    let saved = format!("\u{feff}default {entry}").replace('\n', "\r\n");
    let netrc =
        lab.write("elsewhere", Vec::from_iter(saved.encode_utf16().flat_map(u16::to_le_bytes)));
    lab.write("nix-conf/nix.conf", format!("netrc-file = {netrc}\n"));
    prefetch(2, &nginx.to_string());
}

#[test]
fn credentials_never_show_in_logs_status_settings_or_the_cache() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 3));
    let server = FakeHttp::serving(&cache.dir);
    let url = format!("http://alice:{PASSWORD}@127.0.0.1:{}", server.port);
    let mount = lab.mount(&format!("--store {url} {key} -vvv"));
    mount.touch(&paths[0]).unwrap();
    let header =
        server.requests(Request::is_for_nar)[0].header("authorization").unwrap().to_owned();
    server.intercept(|_, response| *response = Response::new(500, ""));
    mount.assert_refuses(&paths[1], &["500"]);
    drop(server);
    mount.assert_refuses(&paths[2], &["127.0.0.1"]);

    let mut shown = vec![mount.log(), mount.status().to_string(), format!("{:?}", mount_table())];
    shown.push(String::from_utf8_lossy(&std::fs::read(lab.cache_entry(&paths[0])).unwrap()).into());
    let malformed = [format!("{url}:x"), format!("{url}?priority=x"), url.replace("http", "htp")];
    for url in malformed.iter().chain([&url]) {
        let outcome = lab.run(&format!("narfs config show --store {url}"));
        shown.extend([outcome.stdout, outcome.stderr]);
    }
    for text in shown {
        assert!(!text.contains(PASSWORD) && !text.contains(&header[6..]), "{text}");
    }
}

#[test]
fn redirects_and_absolute_urls_are_followed_but_credentials_stay_with_their_host() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let cdn = FakeHttp::serving(&cache.dir);
    let elsewhere = format!("http://localhost:{}", cdn.port);
    cache.set_field(
        &paths[1],
        "URL",
        &format!("{elsewhere}/{}?a=b", cache.field(&paths[1], "URL")),
    );
    let directives = format!(
        "root {}; {} location /nar/ {{ return 302 /moved$uri; }}
         location ~ ^/moved(.*) {{ return 307 {elsewhere}$1; }}",
        cache.dir,
        with_password(&lab)
    );
    let nginx = need!(Nginx::start(&lab, &directives, false));
    lab.write("nix-conf/netrc", format!("machine 127.0.0.1 login alice password {PASSWORD}\n"));
    for user in [String::new(), format!("alice:{PASSWORD}@")] {
        let flags = format!("--store http://{user}127.0.0.1:{} {key}", nginx.port);
        lab.run(&format!(
            "narfs prefetch {} {} {flags} --cache-dir {}",
            paths[0],
            paths[1],
            lab.fresh("own")
        ))
        .ok();
    }
    let requests = cdn.requests(|_| true);
    assert_eq!(requests.len(), 4);
    assert!(requests.iter().all(|request| request.header("authorization").is_none()));
    assert!(!format!("{requests:?}").contains(PASSWORD));
}

#[test]
fn a_redirect_loop_ends_in_an_error() {
    let lab = Lab::new();
    let nginx = need!(Nginx::start(&lab, "return 302 $uri;", false));
    lab.mount(&format!("--store {nginx}")).assert_refuses(&path_named("any"), &["redirect"]);
}

#[test]
fn content_encoding_is_undone_on_any_file() {
    let lab = Lab::new();
    let tree = Tree::file("text ".repeat(10_000));
    let Upstream { cache, store, key, paths } =
        need!(Upstream::holding(&lab, std::slice::from_ref(&tree)));
    let xz = BinaryCache::of(&lab, &store, "xz");
    for (encoding, tool) in [("gzip", "gzip"), ("br", "brotli"), ("zstd", "zstd")] {
        need!(program(tool));
        for plain in [&cache, &xz] {
            let encoded = plain.duplicate();
            let each = format!("{tool} < $file > new; mv new $file");
            lab.sh(&format!("for file in $(find {} -type f); do {each}; done", encoded.dir)).ok();
            let directives =
                format!("root {}; add_header Content-Encoding {encoding};", encoded.dir);
            let nginx = need!(Nginx::start(&lab, &directives, false));
            let flags = format!("--store {nginx} {key} --cache-dir {}", lab.fresh("own"));
            lab.mount(&flags).assert_holds(&paths[0], &tree);
        }
    }
}

#[test]
fn the_proxy_variables_are_obeyed() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 2));
    let [origin, proxy] = [(); 2].map(|()| FakeHttp::serving(&cache.dir));
    let prefetch = format!("http_proxy={proxy} narfs prefetch --store {origin} {key}");
    let nar_counts = || [&origin, &proxy].map(|server| server.requests(Request::is_for_nar).len());
    lab.sh(&format!("{prefetch} {}", paths[0])).ok();
    assert_eq!(nar_counts(), [0, 1]);
    lab.sh(&format!("no_proxy=127.0.0.1 {prefetch} {}", paths[1])).ok();
    assert_eq!(nar_counts(), [1, 1]);
}

#[test]
fn a_touch_asks_ahead_for_the_infos_of_references_but_not_for_their_nars() {
    let lab = Lab::new();
    let Upstream { cache, store, key, paths } = need!(Upstream::numbered(&lab, 1));
    let top = store.add_referring("top", &Tree::file("top"), &[&paths[0]]);
    store.sign_all(&key);
    cache.fill(&store, "none");
    let server = FakeHttp::serving(&cache.dir);
    let mount = lab.mount(&format!("--store {server} {key}"));
    mount.touch(&top).unwrap();
    wait_until("both infos are asked for", || server.requests(Request::is_for_narinfo).len() == 2);
    assert_eq!(server.requests(Request::is_for_nar).len(), 1);
    mount.touch(&paths[0]).unwrap();
    assert_eq!(server.requests(Request::is_for_narinfo).len(), 2);
}

#[test]
fn real_programs_run_from_a_binary_cache() {
    let (lab, corpus) = (Lab::new(), need!(Corpus::find()));
    need!(program("bwrap"));
    let nginx = need!(Nginx::serving(&lab, &format!("{}/cache-zstd", corpus.dir)));
    let key = lab.read(&format!("{}/key.pub", corpus.dir));
    let mount = lab.mount(&format!("--store {nginx} --trusted-public-key {key}"));
    for workload in ["jq", "python"] {
        assert_eq!(corpus.run(&lab, &mount.dir, workload).ok(), "42\n", "{workload}");
    }
}

#[test]
fn another_hosts_netrc_entry_is_not_sent_over_plain_http() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let other = FakeHttp::serving(&cache.dir);
    let url = format!("http://localhost:{}/{}", other.port, cache.field(&paths[0], "URL"));
    cache.set_field(&paths[0], "URL", &url);
    let nginx = need!(Nginx::serving(&lab, &cache.dir));
    lab.write("nix-conf/netrc", format!("machine localhost login alice password {PASSWORD}\n"));
    lab.run(&format!("narfs prefetch {} --store {nginx} {key}", paths[0])).ok();
    assert_eq!(other.requests(Request::is_for_nar)[0].header("authorization"), None);
}
