use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use reqwest::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_RANGE, ETAG, HeaderName, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, LAST_MODIFIED, LOCATION, RANGE, RETRY_AFTER,
};
use reqwest::{Response, Url};

use super::http_client::Clients;
use super::logins::Logins;
use super::{Body, Fetched, Files, Netrc, is_secure, network_error, watched, within};
use crate::{BinaryCache, Compression, Meter, SourceOptions, StoreError, Validators};

const MAX_REDIRECTS: usize = 10;

const ENCODINGS: &str = "zstd, br, gzip";
/// A file with one of these endings gains nothing from an encoding, and would lose its ranges.
const COMPRESSED: [&str; 6] = [".xz", ".zst", ".bz2", ".br", ".gz", ".lz4"];
const MAX_DISCARDED_LEN: u64 = 16 << 10;

/// Where an HTTP cache is, and how to get in.
#[derive(Clone)]
#[non_exhaustive]
pub struct HttpOptions {
    /// The cache's base. Credentials in it beat those of `netrc`.
    pub url: Url,
    /// Passwords by host.
    pub netrc: Netrc,
    /// The file that replaces `netrc` whenever the server refuses a request.
    pub netrc_file: Option<PathBuf>,
    /// The PEM files of a client certificate and its key, if the server wants one.
    pub identity: Vec<PathBuf>,
}

impl HttpOptions {
    /// The options for a cache that needs no more than its URL.
    pub fn new(url: Url) -> Self {
        Self { url, netrc: Netrc::default(), netrc_file: None, identity: Vec::new() }
    }
}

struct Http {
    name: String,
    /// Ends in a slash, and holds no credentials.
    base: Url,
    logins: Logins,
    clients: Clients,
    timeout: Duration,
    /// Whether its narinfos count without a signature.
    is_trusted: bool,
    discarded: Meter,
}

impl BinaryCache {
    /// The cache behind an `http://` or `https://` URL.
    pub fn http(http: HttpOptions, options: SourceOptions) -> Self {
        let HttpOptions { url: mut base, netrc, netrc_file, identity } = http;
        let logins = Logins::new(base.clone(), netrc, netrc_file);
        // These fail only for URLs that cannot have credentials.
        let _ = (base.set_username(""), base.set_password(None));
        base.set_query(None);
        base.set_fragment(None);
        base.set_path(&format!("{}/", base.path().trim_end_matches('/')));
        let name = base.as_str().trim_end_matches('/').to_owned();
        let clients = Clients::new(identity, &options);
        Self::new(
            Http {
                name,
                base,
                logins,
                clients,
                timeout: options.timeout,
                is_trusted: options.trusted == Some(true),
                discarded: Meter::default(),
            },
            options,
        )
    }
}

impl Http {
    async fn send(
        &self,
        url: &Url,
        headers: &[(HeaderName, String)],
    ) -> Result<Response, StoreError> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(StoreError::permanent(format_args!("it leads to a {}: URL", url.scheme())));
        }
        let client = self.clients.get(url.scheme() == "https").await?;
        let send = || {
            let mut request = client.get(url.clone());
            if let Some((user, password)) = self.logins.for_url(url) {
                request = request.basic_auth(user, Some(password));
            }
            headers.iter().fold(request, |it, (name, value)| it.header(name, value)).send()
        };
        let answer = async {
            match send().await {
                // A server may close a connection just as it is used again. A later retry would not
                // help against one that always does, since that first asks for the narinfo.
                Err(error) if error.is_request() && !error.is_connect() => send().await,
                answer => answer,
            }
        };
        within(self.timeout, answer).await?.map_err(network_error)
    }

    /// Sends a request, and once more if it was refused and the credentials have changed since.
    async fn send_with_renewal(
        &self,
        url: &Url,
        headers: &[(HeaderName, String)],
    ) -> Result<Response, StoreError> {
        let credentials = || (self.logins.for_url(url), self.clients.renewals());
        let used = credentials();
        let answer = self.send(url, headers).await;
        // A client certificate is refused in the handshake, or with 400.
        if answer.as_ref().is_ok_and(|it| !matches!(it.status().as_u16(), 400 | 401 | 403)) {
            return answer;
        }
        self.logins.renew().await;
        self.clients.renew().await;
        if credentials() != used {
            return self.send(url, headers).await;
        }
        answer
    }

    /// Asks for a file, and follows redirects. `is_unsigned` says that only the link protects it.
    async fn follow(
        &self,
        name: &str,
        is_unsigned: bool,
        headers: &[(HeaderName, String)],
    ) -> Result<Fetched<Response>, StoreError> {
        let invalid = |error| StoreError::permanent(format_args!("invalid URL: {error}"));
        let mut url = self.base.join(name).map_err(invalid)?;
        let mut headers = headers.to_vec();
        if headers.iter().all(|(name, _)| name != RANGE)
            && !COMPRESSED.iter().any(|ending| url.path().ends_with(ending))
        {
            headers.push((ACCEPT_ENCODING, ENCODINGS.into()));
        }
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send_with_renewal(&url, &headers).await?;
            let status = response.status();
            let is_conditional = headers.iter().any(|(name, _)| name.as_str().starts_with("if-"));
            if matches!(status.as_u16(), 200 | 206) || (status == 304 && is_conditional) {
                return Ok(Fetched::Found(response));
            }
            let location = header(&response, LOCATION).map(|location| url.join(location));
            let pause = header(&response, RETRY_AFTER).and_then(|seconds| seconds.parse().ok());
            // Only a connection whose answer was read can be used again.
            if response.content_length().is_some_and(|len| len <= MAX_DISCARDED_LEN)
                && let Ok(Ok(page)) = within(self.timeout, response.bytes()).await
            {
                self.discarded.add(page.len());
            }
            match (status.as_u16(), location) {
                (301 | 302 | 303 | 307 | 308, Some(location)) => {
                    url = location.map_err(invalid)?;
                    if is_unsigned && is_secure(&self.base) && !is_secure(&url) {
                        return Err(StoreError::permanent(
                            "it redirects to plain HTTP, where anyone on the way could change it",
                        ));
                    }
                }
                (404 | 410, _) => return Ok(Fetched::Missing),
                (403, _) => return Ok(Fetched::Forbidden),
                (401, _) => {
                    return Err(StoreError::permanent(format_args!(
                        "{status}; {}",
                        self.logins.advice(&url)
                    )));
                }
                (408 | 416 | 429 | 500 | 502..=504 | 506..=510 | 512.., _) => {
                    return Err(StoreError::transient(status)
                        .with_retry_after(Duration::from_secs(pause.unwrap_or(0))));
                }
                _ => return Err(StoreError::permanent(status)),
            }
        }
        Err(StoreError::permanent("more than 10 redirects"))
    }

    fn body(&self, response: Response) -> Result<Body, StoreError> {
        let (range, length) = (content_range(&response), response.content_length());
        // Some servers say 200 for a range, and some name a range and send the whole file.
        let is_range = response.status() == 206
            || range.as_ref().is_some_and(|it| length.is_none_or(|len| len == it.end - it.start));
        let offset = if is_range { range.map(|range| range.start) } else { Some(0) };
        Ok(Body {
            offset: offset
                .ok_or_else(|| StoreError::transient("the server sent a range, but not which"))?,
            is_range,
            has_length: length.is_some(),
            file_len: None,
            encodings: Compression::of_content_encoding(
                header(&response, CONTENT_ENCODING).unwrap_or_default(),
            )?,
            chunks: watched(
                response.bytes_stream().map(|chunk| chunk.map_err(network_error)),
                self.timeout,
            ),
        })
    }

    async fn get_range(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        is_unsigned: bool,
    ) -> Result<Fetched<Body>, StoreError> {
        let range = range.map(|range| match range.end {
            u64::MAX => (RANGE, format!("bytes={}-", range.start)),
            end => (RANGE, format!("bytes={}-{}", range.start, end - 1)),
        });
        self.follow(name, is_unsigned, range.as_slice())
            .await?
            .try_map(|response| self.body(response))
    }
}

#[async_trait]
impl Files for Http {
    fn name(&self) -> &str {
        &self.name
    }

    async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> Result<Fetched<Body>, StoreError> {
        let is_unsigned = name.ends_with(".ls") || (self.is_trusted && name.ends_with(".narinfo"));
        self.get_range(name, range, is_unsigned).await
    }

    async fn get_unsigned(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> Result<Fetched<Body>, StoreError> {
        self.get_range(name, range, true).await
    }

    async fn get_if_changed(
        &self,
        name: &str,
        known: &Validators,
    ) -> Result<Option<(Validators, Fetched<Body>)>, StoreError> {
        let conditions = [(IF_NONE_MATCH, &known.etag), (IF_MODIFIED_SINCE, &known.last_modified)];
        let conditions = conditions.into_iter().filter_map(|(name, it)| Some((name, it.clone()?)));
        let (fetched, mut found) =
            (self.follow(name, true, &Vec::from_iter(conditions)).await?, Validators::default());
        if let Fetched::Found(response) = &fetched {
            if response.status() == 304 {
                return Ok(None);
            }
            [found.etag, found.last_modified] =
                [ETAG, LAST_MODIFIED].map(|name| header(response, name).map(str::to_owned));
        }
        Ok(Some((found, fetched.try_map(|response| self.body(response))?)))
    }

    fn discarded_bytes(&self) -> u64 {
        self.discarded.get()
    }

    fn has_secure_link(&self) -> bool {
        is_secure(&self.base)
    }

    fn local_files(&self) -> Vec<PathBuf> {
        self.clients.local_files(self.base.scheme() == "https")
    }
}

fn header(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

fn content_range(response: &Response) -> Option<Range<u64>> {
    let text =
        header(response, CONTENT_RANGE)?.strip_prefix("bytes")?.trim_start_matches([' ', '=']);
    let (first, last) = text.split('/').next()?.split_once('-')?;
    let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    (first <= last && last < 1 << 63).then(|| first..last + 1)
}
