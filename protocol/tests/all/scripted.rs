//! Each end against a peer whose bytes are spelled out.

use std::time::Duration;

use narfs_protocol::operations::{IsValidPath, NarFromPath};
use narfs_protocol::values::OptTrusted;
use narfs_protocol::{Client, Error, Handler, ServerGreeting, ServerOptions, Version, serve};
use narfs_test_data::data;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::*;

/// What the client sends and what the server sends, when both announce these versions.
fn handshake(client: u64, server: u64) -> (Vec<u8>, Vec<u8>) {
    let since = |minor, bytes| if client.min(server) >= minor { bytes } else { Vec::new() };
    let zero = |minor| since(minor, numbers(&[0]));
    let from_client = [numbers(&[0x6e697863, 0x100 + client]), zero(38), zero(14), zero(11)];
    let opening = numbers(&[0x6478696f, 0x100 + server]);
    let (release, trust) = (since(33, word("2.x")), since(35, numbers(&[1])));
    (from_client.concat(), [opening, zero(38), release, trust, numbers(&[STDERR_LAST])].concat())
}

struct Refuser;

impl Handler for Refuser {}

fn options() -> ServerOptions {
    let mut options = ServerOptions::default();
    options.greeting = ServerGreeting { release: "2.x".into(), trust: OptTrusted::Trusted };
    options
}

#[tokio::test]
async fn the_client_shakes_hands_with_a_server_of_each_version() {
    for minor in 10..=40 {
        let (expected, script) = handshake(38, minor);
        let mut sent = Vec::new();
        let client = Client::connect(&script[..], &mut sent, Version::NEWEST).await.unwrap();
        assert_eq!(client.version(), version(minor.min(38) as u8));
        assert_eq!(client.greeting().release, if minor >= 33 { "2.x" } else { "" });
        assert_eq!(client.greeting().trust == OptTrusted::Trusted, minor >= 35);
        assert_eq!(sent, expected, "1.{minor}");
    }
}

#[tokio::test]
async fn the_server_shakes_hands_with_a_client_of_each_version() {
    for minor in 10..=40 {
        let (script, expected) = handshake(minor, 38);
        let mut sent = Vec::new();
        serve(&script[..], &mut sent, &Refuser, &options()).await.unwrap();
        assert_eq!(sent, expected, "1.{minor}");
    }
}

#[tokio::test]
async fn the_server_ignores_features_and_a_cpu_number() {
    let script =
        [numbers(&[0x6e697863, 0x126, 1]), word("a-feature"), numbers(&[1, 7, 0])].concat();
    let mut sent = Vec::new();
    serve(&script[..], &mut sent, &Refuser, &options()).await.unwrap();
    assert_eq!(sent, handshake(38, 38).1);
}

#[tokio::test]
async fn a_1_10_server_opens_as_the_golden_file_says_without_waiting_for_the_clients_version() {
    let golden = std::fs::read(data!("worker-protocol/handshake-to-client.bin")).unwrap();
    let (mut options, mut sent) = (options(), Vec::new());
    options.version = Version::OLDEST;
    assert!(serve(&numbers(&[0x6e697863])[..], &mut sent, &Refuser, &options).await.is_err());
    assert_eq!(sent, golden);
}

#[tokio::test]
async fn a_server_that_is_too_old_alien_or_cut_short_is_refused() {
    let connect = async |script: &[u8]| {
        Client::connect(script, Vec::new(), Version::NEWEST)
            .await
            .map(drop)
            .unwrap_err()
            .to_string()
    };
    assert!(connect(&numbers(&[0x6478696f, 0x109])).await.contains("1.9"));
    assert!(connect(&numbers(&[0x6478696f, 0x226])).await.contains("2.38"));
    assert!(connect(b"Welcome to the build host\n").await.contains("Welcome"));
    let script = handshake(38, 38).1;
    for len in 0..script.len() {
        assert!(connect(&script[..len]).await.contains("closed"));
    }
}

#[tokio::test]
async fn a_daemons_error_leaves_the_connection_usable_and_nonsense_spoils_it() {
    let error = [numbers(&[STDERR_ERROR]), word("no"), numbers(&[1])].concat();
    let yes = numbers(&[STDERR_LAST, 1]);
    for nonsense in [numbers(&[42]), numbers(&[STDERR_READ, 8]), numbers(&[STDERR_LAST, 1 << 32])] {
        let script =
            [handshake(38, 25).1, error.clone(), yes.clone(), nonsense, yes.clone()].concat();
        let mut client = Client::connect(&script[..], Vec::new(), Version::NEWEST).await.unwrap();
        let request = IsValidPath { path: path("a") };
        assert!(matches!(client.call(&request).await, Err(Error::Remote(e)) if e.message == "no"));
        assert!(client.call(&request).await.unwrap());
        assert!(matches!(client.call(&request).await, Err(Error::Protocol(_))));
        assert!(client.is_spoiled() && client.call(&request).await.is_err());
    }
}

#[tokio::test]
async fn a_cancelled_call_spoils_the_connection() {
    let (input, mut server) = tokio::io::duplex(4096);
    server.write_all(&handshake(38, 38).1).await.unwrap();
    let mut client = Client::connect(input, Vec::new(), Version::NEWEST).await.unwrap();
    let request = IsValidPath { path: path("a") };
    assert!(tokio::time::timeout(Duration::from_millis(1), client.call(&request)).await.is_err());
    server.write_all(&numbers(&[STDERR_LAST, 1])).await.unwrap();
    assert!(client.is_spoiled() && client.call(&request).await.is_err());
}

#[tokio::test]
async fn only_a_nar_that_was_read_whole_gives_a_sound_connection_back() {
    let nar = sample(100).1;
    for (sent, is_sound) in [(&nar[..], true), (&nar[..100], false), (&nar.repeat(2), false)] {
        let script = [&handshake(38, 38).1, &numbers(&[STDERR_LAST]), sent].concat();
        let client = Client::connect(&script[..], Vec::new(), Version::NEWEST).await.unwrap();
        let mut download = client.into_nar(&NarFromPath { path: path("a") }).await.unwrap();
        let mut received = Vec::new();
        while let Ok(Some(chunk)) = download.next().await {
            received.extend(chunk);
        }
        assert_eq!(received, nar[..sent.len().min(nar.len())]);
        assert_eq!(download.finish().is_spoiled(), !is_sound);
    }
}

#[tokio::test]
async fn a_request_that_cannot_be_read_gets_an_error_and_ends_the_connection() {
    let (opening, greeting) = handshake(38, 38);
    for request in [numbers(&[999]), [numbers(&[1]), word("/etc")].concat(), numbers(&[1, 1 << 40])]
    {
        let mut sent = Vec::new();
        let script = [opening.clone(), request].concat();
        let result = serve(&script[..], &mut sent, &Refuser, &options()).await;
        assert!(matches!(result, Err(Error::Protocol(_))));
        assert!(sent[greeting.len()..].starts_with(&numbers(&[STDERR_ERROR])));
    }
}

#[tokio::test]
async fn a_client_that_idles_or_stalls_is_told_so_and_dropped() {
    let (short, long) = (Duration::from_millis(20), Duration::from_secs(3600));
    for (request, limits) in [(Vec::new(), (short, long)), (numbers(&[1]), (long, short))] {
        let mut options = options();
        (options.idle_limit, options.stall_limit) = limits;
        let script = [handshake(38, 38).0, request].concat();
        let (silence, _open) = tokio::io::duplex(1);
        let mut sent = Vec::new();
        assert!(serve(script.chain(silence), &mut sent, &Refuser, &options).await.is_err());
        assert!(String::from_utf8_lossy(&sent).contains("timed out"));
    }
}
