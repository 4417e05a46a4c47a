//! `narfs serve --http` bounds its clients, and behaves as a service.

use std::io::{Read, Write};
use std::os::unix::net::UnixDatagram;

use crate::support::*;

/// Returns a server, and the URL of a NAR that fills the buffers of a client who does not read.
fn with_large_nar(lab: &Lab, flags: &str) -> Option<(CacheServer, String, usize)> {
    let upstream = Upstream::holding(lab, &[Tree::file(vec![0; 32 * MIB])])?;
    let server =
        CacheServer::start(lab, &format!("--store {} {} {flags}", upstream.cache, upstream.key));
    let narinfo = server.narinfo(&upstream.paths[0]);
    Some((server, narinfo.url, narinfo.info.nar_size as usize))
}

#[test]
fn it_takes_no_writes_and_serves_no_other_file() {
    let lab = Lab::new();
    let upstream = need!(Upstream::numbered(&lab, 1));
    lab.write(&format!("{}/secret", upstream.cache.dir), "secret");
    let server = CacheServer::start(&lab, &format!("--store {} {}", upstream.cache, upstream.key));
    let url = server.converted(&upstream.paths[0]).url;
    let folder = url.rsplit_once('/').unwrap().0;
    for file in
        ["secret", "key", "../key", "../../format", "%2e%2e/key", "..%2fkey", "/etc/passwd", ""]
    {
        for target in [file.into(), format!("nar/{file}"), format!("{folder}/{file}")] {
            assert_eq!(server.get(&target).status, 404, "{target}");
        }
    }
    for method in ["PUT", "POST", "DELETE", "PATCH"] {
        assert_eq!(HttpAnswer::read(server.send(method, &url, "")).status, 405);
    }
    let long = format!("X-Long: {}\r\n", "x".repeat(20_000));
    assert_eq!(HttpAnswer::read(server.send("GET", "health", &long)).status, 431);
    assert_eq!(server.get(&url).status, 200);
}

#[test]
fn slow_clients_lose_their_places_to_one_who_has_a_request() {
    let lab = Lab::new();
    let (server, url, len) = need!(with_large_nar(&lab, "--max-connections 4"));
    let mut slow = Vec::from_iter((0..4).map(|_| server.send("GET", &url, "")));
    slow.extend((0..4).map(|_| server.connect()));
    slow[4..6].iter_mut().for_each(|it| it.write_all(b"GET /hea").unwrap());
    assert_eq!(server.get(&url).body.len(), len);
    assert!(server.metric("narfs_http_connections") <= 4);
    assert!(server.metric("narfs_http_dropped_connections_total") >= 5);
}

#[test]
fn a_client_that_stalls_or_drips_is_dropped() {
    let lab = Lab::new();
    let (server, url, len) = need!(with_large_nar(&lab, "--idle-timeout 1s"));
    let (stalled, mut silent, mut dripping) =
        (server.send("GET", &url, ""), server.connect(), server.connect());
    dripping.write_all(b"GET /").unwrap();
    wait_until("the dripping client is dropped", || dripping.write_all(b"a").is_err());
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    wait_until("all are dropped", || server.metric("narfs_http_dropped_connections_total") >= 3);
    assert!(HttpAnswer::read(stalled).body.len() < len);
}

#[test]
fn clients_that_do_not_read_take_no_more_than_the_memory() {
    let lab = Lab::new();
    let (server, url, len) = need!(with_large_nar(&lab, "--memory 64M"));
    assert_eq!(server.get(&url).body.len(), len);
    let before = peak_memory(server.process.pid());
    let _clients = Vec::from_iter((0..400).map(|_| server.send("GET", &url, "")));
    assert_eq!(server.get(&url).body.len(), len);
    let growth = peak_memory(server.process.pid()) - before;
    assert!(growth < 40 * MIB, "{} MiB", growth / MIB);
}

#[test]
fn on_sigterm_it_finishes_the_answers_under_way_and_takes_no_more() {
    let lab = Lab::new();
    let (mut server, url, len) = need!(with_large_nar(&lab, ""));
    let (mut reader, _idle, mut start) = (server.send("GET", &url, ""), server.connect(), [0; 1]);
    reader.read_exact(&mut start).unwrap();
    server.process.signal(Signal::TERM);
    wait_until("the port is closed", || {
        std::net::TcpStream::connect(("127.0.0.1", server.port)).is_err()
    });
    assert_eq!(HttpAnswer::read(start.chain(reader)).body.len(), len);
    server.process.wait().ok();
    assert_eq!(lab.list(&format!("{}/tmp", server.dir)), [""; 0]);
}

#[test]
fn a_start_that_cannot_work_says_why() {
    let lab = Lab::new();
    let server = CacheServer::start(&lab, "--store memory://");
    let serve = |address: &str| lab.run(&format!("narfs serve --store memory:// --http {address}"));
    serve(&format!("127.0.0.1:{}", server.port)).fails(1, &["cannot listen on", "in use"]);
    for address in ["8080", ":8080", "127.0.0.1", "http://127.0.0.1:8080"] {
        serve(address).fails(2, &["HOST:PORT"]);
    }
}

#[test]
fn systemd_accepts_the_unit_and_its_command_says_when_it_is_ready() {
    let lab = Lab::new();
    need!(program("systemd-analyze"));
    let unit =
        include_str!("../../packaging/narfs-server.service").replace("/usr/bin/narfs", NARFS);
    let file = lab.write("narfs-server.service", &unit);
    let verdict = lab.run(&format!("systemd-analyze verify --man=no {file}"));
    assert!(verdict.status.success() && !verdict.stderr.contains("narfs-server"), "{verdict:?}");

    let (systemd, port) = (UnixDatagram::bind(lab.path("notify")).unwrap(), free_port());
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let mut command = lab.shell(&format!("exec {start}"));
    command.env("ADDRESS", format!("127.0.0.1:{port}")).env("FLAGS", "--store memory://");
    command.env("CACHE_DIRECTORY", lab.mkdir("cache")).env("NOTIFY_SOCKET", lab.path("notify"));
    let (_server, mut message) = (lab.spawn(&mut command), [0; 7]);
    systemd.set_read_timeout(Some(HANG_LIMIT)).unwrap();
    systemd.recv(&mut message).unwrap();
    assert_eq!(&message, b"READY=1");
    assert_eq!(lab.run(&format!("curl -fsS http://127.0.0.1:{port}/health")).ok(), "ok\n");
}
