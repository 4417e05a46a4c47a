//! The storage backends of a binary cache: a folder, an HTTP server or an S3 bucket.

mod aws;
mod aws_session;
mod folder;
mod http;
mod http_client;
mod logins;
mod netrc;
mod proxies;
mod s3;
mod s3_session;
mod tls;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

pub use http::HttpOptions;
pub use netrc::Netrc;
pub use s3::S3Options;

use crate::{Compression, NarStream, StoreError, Validators};

/// How many narinfos are asked for at once over a network.
const NETWORK_LOOKAHEAD: usize = 32;

#[async_trait]
pub trait Files: Send + Sync + 'static {
    fn name(&self) -> &str;

    /// Gets a file or a range of it. A range that ends at `u64::MAX` is open-ended, and a backend
    /// may ignore the range.
    async fn get(&self, name: &str, range: Option<Range<u64>>)
    -> Result<Fetched<Body>, StoreError>;

    /// The same, for a file that only the link protects.
    async fn get_unsigned(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> Result<Fetched<Body>, StoreError> {
        self.get(name, range).await
    }

    /// Gets a whole file, or `None` if it still is what `known` describes.
    async fn get_if_changed(
        &self,
        name: &str,
        _known: &Validators,
    ) -> Result<Option<(Validators, Fetched<Body>)>, StoreError> {
        Ok(Some((Validators::default(), self.get(name, None).await?)))
    }

    fn lookahead(&self) -> usize {
        NETWORK_LOOKAHEAD
    }

    fn local_files(&self) -> Vec<PathBuf>;

    /// The bytes of the answers that it has read and given to no caller, such as error pages.
    fn discarded_bytes(&self) -> u64 {
        0
    }

    /// Whether nobody on the network can change its answers.
    fn has_secure_link(&self) -> bool;

    /// The name of any one narinfo, if the backend can list its files.
    async fn any_narinfo(&self) -> Option<String> {
        None
    }

    fn is_writable(&self) -> bool {
        false
    }

    fn expect_writes(&self) {}

    /// Creates an unnamed file to fill and `put`. This call blocks.
    ///
    /// The default is under /var/tmp, since /tmp is often in memory and NARs can be large.
    fn staging_file(&self) -> io::Result<File> {
        let on_disk = std::env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
        tempfile::tempfile_in(on_disk).or_else(|_| tempfile::tempfile())
    }

    /// Stores a file durably and atomically.
    async fn put(&self, _name: &str, _contents: File) -> Result<(), StoreError> {
        Err(StoreError::permanent("it cannot be written to"))
    }
}

pub enum Fetched<T> {
    Found(T),
    Missing,
    Forbidden,
}

impl<T> Fetched<T> {
    pub fn found(self) -> Option<T> {
        match self {
            Self::Found(found) => Some(found),
            Self::Missing | Self::Forbidden => None,
        }
    }

    pub fn try_map<U>(
        self,
        convert: impl FnOnce(T) -> Result<U, StoreError>,
    ) -> Result<Fetched<U>, StoreError> {
        Ok(match self {
            Self::Found(found) => Fetched::Found(convert(found)?),
            Self::Missing => Fetched::Missing,
            Self::Forbidden => Fetched::Forbidden,
        })
    }
}

pub struct Body {
    pub chunks: NarStream,
    /// Where in the file the next chunk starts.
    pub offset: u64,
    /// Whether the server honoured a range.
    pub is_range: bool,
    /// The content encodings to undo, in order.
    pub encodings: Vec<Compression>,
    /// Whether its length was announced. If not, a cut can look like its end.
    pub has_length: bool,
    /// The length of the whole file, if the backend tells it.
    pub file_len: Option<u64>,
}

async fn within<T>(timeout: Duration, work: impl Future<Output = T>) -> Result<T, StoreError> {
    let result = tokio::time::timeout(timeout, work).await;
    result.map_err(|_| {
        StoreError::transient(format_args!("timed out: nothing moved for {timeout:?}"))
    })
}

/// Fails a body if no chunk arrives within `timeout`.
fn watched(
    chunks: impl Stream<Item = Result<Bytes, StoreError>> + Send + 'static,
    timeout: Duration,
) -> NarStream {
    let watched = stream::try_unfold(chunks.boxed(), move |mut chunks| async move {
        Ok(within(timeout, chunks.next()).await?.transpose()?.map(|chunk| (chunk, chunks)))
    });
    watched.boxed()
}

/// Whether a URL is HTTPS, or stays on this machine.
fn is_secure(url: &reqwest::Url) -> bool {
    url.scheme() == "https" || is_loopback(url)
}

fn is_loopback(url: &reqwest::Url) -> bool {
    let host = bare_host(url);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|it| it.is_loopback())
}

/// A URL's host, without the brackets of an IPv6 address.
fn bare_host(url: &reqwest::Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

/// The TLS library's names for common errors, each with its remedy.
const TLS_REMEDIES: [(&str, &str); 3] = [
    ("CaUsedAsEndEntity", "name the file of this very certificate in NIX_SSL_CERT_FILE"),
    ("UnknownIssuer", "name the file of its certificate authority in NIX_SSL_CERT_FILE"),
    ("InvalidContentType", "that port may speak plain HTTP"),
];

/// An error and its causes, on one line.
fn with_causes(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(error.source(), |cause| cause.source());
    let text = causes.map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    });
    match TLS_REMEDIES.iter().find(|(words, _)| text.contains(words)) {
        Some((_, remedy)) => format!("{text}; {remedy}"),
        None => text,
    }
}

/// The URL is left out, since a redirect may have put a token in it.
fn network_error(error: reqwest::Error) -> StoreError {
    let error = error.without_url();
    StoreError::transient(with_causes(&error)).caused_by(&error)
}

/// A narinfo's URL as a path inside the cache. It is unsigned, so it must not lead elsewhere.
fn inside_cache(name: &str) -> Result<String, StoreError> {
    let name = percent_encoding::percent_decode_str(name.split('?').next().unwrap_or_default())
        .decode_utf8_lossy();
    let name = name.trim_start_matches("./");
    if name.starts_with('/') || name.contains("://") || name.split('/').any(|part| part == "..") {
        return Err(StoreError::permanent("the URL in the narinfo leads out of the cache"));
    }
    Ok(name.to_owned())
}
