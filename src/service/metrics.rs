//! A cache's status in Prometheus's text format, as the answer to any HTTP request.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::io;
use std::time::Duration;

use narfs_cache::{Cache, DownloadTimes, SourceStatus, Status};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REQUEST_LEN: u64 = 16 << 10;
const MAX_CLIENTS: usize = 32;

pub async fn serve(listener: TcpListener, cache: Cache) {
    let mut clients = VecDeque::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                // The oldest client makes way, so that idle ones cannot make a health check fail.
                clients.retain(|client: &AbortOnDropHandle<_>| !client.is_finished());
                clients.drain(..(clients.len() + 1).saturating_sub(MAX_CLIENTS));
                let answer = tokio::time::timeout(REQUEST_TIMEOUT, answer(stream, cache.clone()));
                clients.push_back(AbortOnDropHandle::new(tokio::spawn(answer)));
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn answer(mut stream: TcpStream, cache: Cache) -> io::Result<()> {
    let mut head = BufReader::new((&mut stream).take(MAX_REQUEST_LEN)).lines();
    while head.next_line().await?.is_some_and(|line| !line.is_empty()) {}
    let body = render(&tokio::task::spawn_blocking(move || cache.status()).await?);
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\nConnection: close";
    stream
        .write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .await
}

pub fn render(status: &Status) -> String {
    let mut text = String::new();
    let mut metric = |name: &str, help: &str, samples: BTreeMap<String, f64>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(text, "# HELP narfs_{name} {help}\n# TYPE narfs_{name} {kind}");
        text.extend(
            samples.iter().map(|(labels, value)| format!("narfs_{name}{labels} {value}\n")),
        );
    };
    let one = |value: f64| BTreeMap::from([(String::new(), value)]);
    // Sources with the same name are added up, since a label set must be unique.
    let by_source = |value: fn(&SourceStatus) -> u64| {
        status.sources.iter().fold(BTreeMap::new(), |mut samples, source| {
            let name = source.name.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            *samples.entry(format!("{{source=\"{name}\"}}")).or_default() += value(source) as f64;
            samples
        })
    };
    metric("fetches_total", "Store paths fetched.", one(status.paths_fetched as f64));
    metric(
        "failed_fetches_total",
        "Fetches that ended in an error.",
        one(status.failed_fetches as f64),
    );
    metric(
        "downloaded_bytes_total",
        "Bytes of NARs downloaded.",
        by_source(|it| it.bytes_downloaded),
    );
    metric(
        "source_errors_total",
        "Requests that failed, or whose answer was refused.",
        by_source(|it| it.errors),
    );
    metric(
        "source_healthy",
        "Whether the source is up. A fault of one path does not count.",
        by_source(|it| it.healthy.into()),
    );
    metric(
        "waiting_seconds_total",
        "Time that programs waited for fetches.",
        one(status.waiting_seconds),
    );
    metric(
        "downloads_saved_by_listings",
        "Paths that were looked into by their listing, and not fetched since.",
        one(status.downloads_saved_by_listings as f64),
    );
    metric(
        "saved_by_listings_bytes",
        "What those downloads would have taken.",
        one(status.bytes_saved_by_listings as f64),
    );
    metric(
        "saved_by_reuse_bytes_total",
        "Bytes that earlier builds in the cache gave in place of a download.",
        one(status.bytes_saved_by_reuse as f64),
    );
    metric("evictions_total", "Entries evicted from the cache.", one(status.evictions as f64));
    metric("downloads", "Downloads under way.", one(status.downloads.len() as f64));
    metric("cache_bytes", "Disk space that the cache takes.", one(status.cache_bytes as f64));
    metric(
        "cache_limit_bytes",
        "The size limit of the cache folder.",
        one(status.cache_limit as f64),
    );
    metric(
        "worker_restarts_total",
        "Times that the worker was replaced.",
        one(super::restarts() as f64),
    );
    text + &render_download_times(&status.download_times)
}

fn render_download_times(times: &DownloadTimes) -> String {
    let name = "narfs_fetch_duration_seconds";
    let mut text = format!("# HELP {name} How long downloads took.\n# TYPE {name} histogram\n");
    let bounds = DownloadTimes::BOUNDS.map(|bound| bound.to_string());
    for (bound, count) in
        bounds.into_iter().zip(times.at_most).chain([("+Inf".into(), times.count)])
    {
        let _ = writeln!(text, "{name}_bucket{{le=\"{bound}\"}} {count}");
    }
    text + &format!("{name}_sum {}\n{name}_count {}\n", times.seconds, times.count)
}
