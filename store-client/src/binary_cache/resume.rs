use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::decoding::decoded;
use crate::files::{Body, Fetched, Files};
use crate::{Backoff, MemoryBudget, Meter, NarStream, StoreError};

/// The pauses before each try to resume. Any progress starts them over.
const RESUME_BACKOFF: Backoff = Backoff::new(Duration::from_millis(40), Duration::from_secs(1));
const MAX_RESUMES: usize = 2;

const SNIFFED_LEN: usize = 64;

/// What is known of a file before it is downloaded.
#[derive(Default)]
pub struct Expected {
    /// The length that a narinfo gives. It is unsigned, and only tells a cut from the end.
    pub len: Option<u64>,
    /// An encoded answer is decoded no further than one byte past this.
    pub limit: u64,
    pub meter: Meter,
    pub memory: Option<Arc<dyn MemoryBudget>>,
    /// Whether only the link protects it, as with a package index.
    pub is_unsigned: bool,
}

/// The bytes of a whole file, with any `Content-Encoding` undone. A cut download resumes by range
/// if the server can, else by skipping.
///
/// A server that compresses on request need not give the same bytes twice, so the place to resume
/// from is counted in decoded bytes.
pub fn resuming(
    files: Arc<dyn Files>,
    name: &str,
    body: Body,
    mut expected: Expected,
) -> NarStream {
    let (body, name) = (expected.decode(body), name.to_owned());
    let download =
        Download { files, name, expected, body, delivered: 0, resumed_at: None, start: Vec::new() };
    let chunks = stream::try_unfold(download, |mut download| async move {
        Ok(download.next().await?.map(|chunk| (chunk, download)))
    });
    chunks.boxed()
}

impl Expected {
    fn decode(&mut self, mut body: Body) -> Body {
        body.chunks = self.meter.counting(body.chunks);
        if !body.encodings.is_empty() {
            // The memory that the first decoder took is there for the next.
            let chunks =
                decoded(body.chunks, body.encodings.clone(), self.limit, self.memory.take());
            body.chunks = if body.has_length { chunks } else { as_cut(chunks) };
        }
        body
    }
}

/// Takes any failure for a cut, as a decoder's is when the answer had no length.
pub fn as_cut(chunks: NarStream) -> NarStream {
    chunks
        .map_err(|error| if error.is_transient() { error } else { StoreError::transient(error) })
        .boxed()
}

struct Download {
    files: Arc<dyn Files>,
    name: String,
    expected: Expected,
    body: Body,
    delivered: u64,
    /// How much had been delivered when the present answer was asked for, if it is not the first.
    resumed_at: Option<u64>,
    /// The first bytes, however they were split.
    start: Vec<u8>,
}

impl Download {
    async fn next(&mut self) -> Result<Option<Bytes>, StoreError> {
        let mut result = self.next_new().await;
        for pause in RESUME_BACKOFF.pauses().take(MAX_RESUMES) {
            let ended_early = matches!(result, Ok(None)) && self.may_be_cut();
            let error = match &result {
                Err(error) if error.is_transient() && self.delivered > 0 => error.to_string(),
                _ if ended_early => "the answer ended early".into(),
                _ => break,
            };
            let (source, at) = (self.files.name(), self.delivered);
            tracing::debug!("resuming a download from {source} at byte {at}: {error}");
            tokio::time::sleep(pause).await;
            result = match self.reopen().await {
                Ok(()) => self.next_new().await,
                // The narinfo's length may be wrong, so the file's hash must decide.
                Err(_) if ended_early => return Ok(None),
                Err(error) => Err(error),
            };
        }
        result
    }

    fn may_be_cut(&self) -> bool {
        !self.body.has_length
            && self.resumed_at != Some(self.delivered)
            && self.expected.len.is_some_and(|len| self.delivered < len)
    }

    async fn reopen(&mut self) -> Result<(), StoreError> {
        let mut body = self.open(Some(self.delivered..u64::MAX)).await?;
        // A range of a file that is stored encoded cannot be decoded.
        if body.offset > 0 && !body.encodings.is_empty() {
            drop(self.expected.meter.counting(body.chunks));
            body = self.open(None).await?;
        }
        (self.body, self.resumed_at) = (self.expected.decode(body), Some(self.delivered));
        Ok(())
    }

    async fn open(&mut self, range: Option<Range<u64>>) -> Result<Body, StoreError> {
        match self.expected.is_unsigned {
            true => found(self.files.get_unsigned(&self.name, range).await, &self.name),
            false => open(&*self.files, &self.name, range).await,
        }
    }

    async fn next_new(&mut self) -> Result<Option<Bytes>, StoreError> {
        while let Some(mut chunk) = self.body.chunks.next().await.transpose()? {
            let seen = self.delivered.checked_sub(self.body.offset);
            let seen =
                seen.ok_or_else(|| StoreError::transient("the server sent the wrong range"))?;
            self.body.offset += chunk.len() as u64;
            if seen < chunk.len() as u64 {
                chunk.advance(seen as usize);
                if self.start.len() < SNIFFED_LEN {
                    self.start.extend(chunk.iter().take(SNIFFED_LEN));
                    super::refuse_html(&self.start)?;
                }
                self.delivered += chunk.len() as u64;
                return Ok(Some(chunk));
            }
        }
        Ok(None)
    }
}

pub async fn open(
    files: &dyn Files,
    name: &str,
    range: Option<Range<u64>>,
) -> Result<Body, StoreError> {
    found(files.get(name, range).await, name)
}

fn found(fetched: Result<Fetched<Body>, StoreError>, name: &str) -> Result<Body, StoreError> {
    let shown = super::shown(name);
    match fetched.map_err(|error| error.context(shown))? {
        Fetched::Found(body) => Ok(body),
        // The narinfo may be out of date, which another round will show.
        Fetched::Missing => Err(StoreError::transient(format_args!(
            "the narinfo names {shown}, which is missing (404)"
        ))),
        Fetched::Forbidden => Err(StoreError::transient(format_args!("{shown}: 403 Forbidden"))),
    }
}
