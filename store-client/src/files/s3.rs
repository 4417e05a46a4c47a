use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use object_store::path::Path;
use object_store::{Attribute, GetOptions, GetRange, ObjectStore, ObjectStoreExt, PutPayload};
use tokio::sync::Mutex;

use super::aws::variable;
use super::http_client::Clients;
use super::s3_session::{Session, configure};
use super::{Body, Fetched, Files, inside_cache, watched, with_causes, within};
use crate::{BinaryCache, Compression, SourceOptions, StoreError};

const PART_LEN: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
/// One page of a bucket's listing.
const MAX_LISTED: usize = 1000;
/// An upload's progress cannot be observed, so a part gets one more timeout period for each this
/// many bytes.
const MIN_BYTES_PER_TIMEOUT: u64 = 256 << 10;
const UPLOAD_BACK_OFF: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];

/// The location of a bucket. Missing values come from AWS's variables and profiles.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct S3Options {
    /// The bucket.
    pub bucket: String,
    /// The folder of the cache within the bucket.
    pub prefix: String,
    /// The region; the default is `us-east-1`.
    pub region: Option<String>,
    /// A server other than AWS's.
    pub endpoint: Option<String>,
    /// The scheme for an endpoint that has none; the default is `https`.
    pub scheme: Option<String>,
    /// The AWS profile, which overrides the variables.
    pub profile: Option<String>,
    /// Whether the bucket is part of the host name. By default it is, at AWS, if it has no dot.
    pub virtual_hosted: Option<bool>,
    /// Whether a cloud metadata service may be asked for credentials.
    pub instance_credentials: bool,
}

struct Bucket {
    name: String,
    prefix: String,
    needs_tls: bool,
    has_secure_link: bool,
    clients: Clients,
    /// The location, which follows what S3 says of the region, and the session in use.
    state: Mutex<(S3Options, Option<Arc<Session>>)>,
    timeout: Duration,
}

pub(super) fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c))
}

impl S3Options {
    /// Whether the bucket and the region, if one is given, are names that S3 could have.
    pub fn has_valid_names(&self) -> bool {
        is_name(&self.bucket) && self.region.as_deref().is_none_or(is_name)
    }
}

impl BinaryCache {
    /// The cache in a bucket: `s3://`. This reads the AWS profile, and makes no request.
    pub fn s3(s3: S3Options, options: SourceOptions) -> Result<Self, StoreError> {
        let (url, _) = configure(&s3)?;
        let prefix = s3.prefix.trim_matches('/').to_owned();
        let bucket = Bucket {
            name: format!("s3://{}/{prefix}", s3.bucket).trim_end_matches('/').to_owned(),
            prefix,
            needs_tls: url.scheme() == "https" || variable("AWS_ROLE_ARN").is_some(),
            has_secure_link: super::is_secure(&url),
            clients: Clients::new(Vec::new(), &options),
            state: Mutex::new((s3, None)),
            timeout: options.timeout,
        };
        Ok(Self::new(bucket, options))
    }
}

impl Bucket {
    async fn locate(&self, name: &str) -> Result<(Arc<Session>, Path), StoreError> {
        let key = Path::parse(format!("{}/{}", self.prefix, inside_cache(name)?));
        let (key, (s3, current)) =
            (key.map_err(StoreError::permanent)?, &mut *self.state.lock().await);
        if let Some(session) = current {
            return Ok((session.clone(), key));
        }
        let (s3, client) = (s3.clone(), self.clients.get(self.needs_tls).await?);
        let session = tokio::task::spawn_blocking(move || Session::new(&s3, client)).await??;
        Ok((current.insert(Arc::new(session)).clone(), key))
    }

    /// Drops a refused session, so that the next one reads the credentials and the region again.
    async fn end(&self, session: &Arc<Session>) {
        let (s3, current) = &mut *self.state.lock().await;
        if current.take_if(|current| Arc::ptr_eq(current, session)).is_some() {
            s3.region = session.stated_region().or(s3.region.take());
            self.clients.renew().await;
        }
    }

    async fn get_object(
        &self,
        name: &str,
        range: Option<GetRange>,
    ) -> Result<object_store::Result<object_store::GetResult>, StoreError> {
        let mut may_repeat = true;
        loop {
            let (session, key) = self.locate(name).await?;
            let options = GetOptions { range: range.clone(), ..Default::default() };
            let answer = within(self.timeout, session.store.get_opts(&key, options)).await?;
            let is_refused = answer.as_ref().is_err_and(|error| {
                session.stated_region().is_some() || is_refusal(name, &with_causes(error))
            });
            if !is_refused || !std::mem::take(&mut may_repeat) {
                return Ok(answer);
            }
            self.end(&session).await;
        }
    }

    async fn upload(&self, name: &str, contents: &Arc<File>, len: u64) -> Result<(), StoreError> {
        let (session, key) = self.locate(name).await?;
        let result = self.upload_in(&session, key, contents, len).await;
        if result.as_ref().is_err_and(|error| {
            session.stated_region().is_some() || is_refusal("", &error.to_string())
        }) {
            self.end(&session).await;
            let (session, key) = self.locate(name).await?;
            return self.upload_in(&session, key, contents, len).await;
        }
        result
    }

    async fn upload_in(
        &self,
        Session { store, .. }: &Session,
        key: Path,
        contents: &Arc<File>,
        len: u64,
    ) -> Result<(), StoreError> {
        let part_len = PART_LEN.max(len.div_ceil(MAX_PARTS));
        let part_timeout =
            self.timeout.saturating_mul(1 + (part_len.min(len) / MIN_BYTES_PER_TIMEOUT) as u32);
        let part = |offset: u64| {
            let (contents, mut bytes) =
                (contents.clone(), vec![0; part_len.min(len - offset) as usize]);
            tokio::task::spawn_blocking(move || {
                contents.read_exact_at(&mut bytes, offset).map(|()| PutPayload::from(bytes))
            })
        };
        if len <= part_len {
            return within(part_timeout, store.put(&key, part(0).await??))
                .await?
                .map(drop)
                .map_err(explain);
        }
        let mut upload = within(self.timeout, store.put_multipart(&key)).await?.map_err(explain)?;
        let result = async {
            for offset in (0..len).step_by(part_len as usize) {
                within(part_timeout, upload.put_part(part(offset).await??))
                    .await?
                    .map_err(explain)?;
            }
            within(part_timeout, upload.complete()).await?.map(drop).map_err(explain)
        }
        .await;
        if result.is_err() {
            // The first failure is the one to report.
            let _ = within(self.timeout, upload.abort()).await;
        }
        result
    }
}

#[async_trait]
impl Files for Bucket {
    fn name(&self) -> &str {
        &self.name
    }

    async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> Result<Fetched<Body>, StoreError> {
        let is_range = range.is_some();
        let range = range.map(|it| {
            if it.end == u64::MAX { GetRange::Offset(it.start) } else { GetRange::Bounded(it) }
        });
        let object = match self.get_object(name, range).await? {
            Ok(object) => object,
            Err(object_store::Error::NotFound { source, .. })
                if !source.to_string().contains("NoSuchBucket") =>
            {
                return Ok(Fetched::Missing);
            }
            // Any code but AccessDenied names a fault in the credentials, and is reported.
            Err(object_store::Error::PermissionDenied { source, .. })
                if error_code(&source.to_string()).is_none_or(|code| code == "AccessDenied") =>
            {
                return Ok(Fetched::Forbidden);
            }
            Err(error) => return Err(explain(error)),
        };
        let encoding = object.attributes.get(&Attribute::ContentEncoding).map_or("", AsRef::as_ref);
        Ok(Fetched::Found(Body {
            offset: object.range.start,
            is_range,
            has_length: true,
            file_len: Some(object.meta.size),
            encodings: Compression::of_content_encoding(encoding)?,
            chunks: watched(object.into_stream().map(|chunk| chunk.map_err(explain)), self.timeout),
        }))
    }

    fn has_secure_link(&self) -> bool {
        self.has_secure_link
    }

    async fn any_narinfo(&self) -> Option<String> {
        let (session, folder) = self.locate("").await.ok()?;
        let mut objects = session.store.list(Some(&folder)).take(MAX_LISTED);
        while let Some(Ok(object)) = within(self.timeout, objects.next()).await.ok()? {
            if let Some(name) = object.location.filename().filter(|it| it.ends_with(".narinfo")) {
                return Some(name.to_owned());
            }
        }
        None
    }

    fn local_files(&self) -> Vec<PathBuf> {
        self.clients.local_files(self.needs_tls)
    }

    fn is_writable(&self) -> bool {
        true
    }

    async fn put(&self, name: &str, contents: File) -> Result<(), StoreError> {
        let measure = move || contents.metadata().map(|it| (it.len(), Arc::new(contents)));
        let (len, contents) = tokio::task::spawn_blocking(measure).await??;
        let mut result = self.upload(name, &contents, len).await;
        for pause in UPLOAD_BACK_OFF {
            if result.as_ref().is_err_and(StoreError::is_transient) {
                tokio::time::sleep(pause).await;
                result = self.upload(name, &contents, len).await;
            }
        }
        // Closing an unnamed file frees its blocks, which takes a while for a large one.
        tokio::task::spawn_blocking(move || drop(contents));
        result.map_err(|error| error.context(name))
    }
}

/// Whether an error blames the credentials. S3 also denies access to what is absent, but every
/// cache has a nix-cache-info.
fn is_refusal(name: &str, error: &str) -> bool {
    let codes = [
        "ExpiredToken",
        "InvalidToken",
        "TokenRefreshRequired",
        "InvalidAccessKeyId",
        "SignatureDoesNotMatch",
    ];
    codes.iter().any(|code| error.contains(code))
        || (error.contains("403 Forbidden") && matches!(name, "" | "nix-cache-info"))
}

fn error_code(text: &str) -> Option<&str> {
    text.split_once("<Code>")?.1.split('<').next()
}

/// Converts an S3 error. Only the code of its body is kept, since the rest may quote the request
/// and its token.
pub(super) fn explain(error: object_store::Error) -> StoreError {
    let text = with_causes(&error);
    let start = text.split(['<', '?']).next().unwrap_or_default().trim_end_matches([' ', ':']);
    let message = error_code(&text).map_or(start.to_owned(), |code| format!("{start}: {code}"));
    let failure = match error {
        object_store::Error::Generic { .. } => StoreError::transient(message),
        _ => StoreError::permanent(message),
    };
    failure.caused_by(&error)
}
