use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};

use crate::files::{Body, Fetched, Files};
use crate::{Backoff, Meter, StoreError};

/// The pauses before each try to resume. Any progress starts them over.
const RESUME_BACKOFF: Backoff = Backoff::new(Duration::from_millis(40), Duration::from_secs(1));
const MAX_RESUMES: usize = 2;

const SNIFFED_LEN: usize = 64;

/// Downloads a NAR's file. A cut download resumes by range if the server can, else by skipping.
pub async fn download(files: Arc<dyn Files>, name: &str, meter: Meter) -> Result<Body, StoreError> {
    let body = open(&*files, name, None).await?;
    Ok(resuming(files, name, body, meter))
}

/// Makes the body of a whole file resume when it is cut.
pub fn resuming(files: Arc<dyn Files>, name: &str, body: Body, meter: Meter) -> Body {
    let encodings = body.encodings.clone();
    let download =
        Download { files, name: name.to_owned(), meter, body, delivered: 0, start: Vec::new() };
    let chunks = stream::try_unfold(download, |mut download| async move {
        Ok(download.next().await?.map(|chunk| (chunk, download)))
    });
    Body { chunks: chunks.boxed(), offset: 0, is_range: false, encodings }
}

struct Download {
    files: Arc<dyn Files>,
    name: String,
    meter: Meter,
    body: Body,
    delivered: u64,
    /// The first bytes, however they were split.
    start: Vec<u8>,
}

impl Download {
    async fn next(&mut self) -> Result<Option<Bytes>, StoreError> {
        let mut result = self.next_new().await;
        for pause in RESUME_BACKOFF.pauses().take(MAX_RESUMES) {
            let Some(error) =
                result.as_ref().err().filter(|error| error.is_transient() && self.delivered > 0)
            else {
                break;
            };
            tracing::debug!(
                "resuming a download from {} at byte {}: {error}",
                self.files.name(),
                self.delivered
            );
            tokio::time::sleep(pause).await;
            // A range of an encoded answer is not a range of the bytes that we have.
            let rest = self.body.encodings.is_empty().then_some(self.delivered..u64::MAX);
            result = async {
                let body = open(&*self.files, &self.name, rest).await?;
                if body.encodings != self.body.encodings {
                    return Err(StoreError::transient(
                        "the file's encoding changed in mid-download",
                    ));
                }
                self.body = body;
                self.next_new().await
            }
            .await;
        }
        result
    }

    async fn next_new(&mut self) -> Result<Option<Bytes>, StoreError> {
        while let Some(mut chunk) = self.body.chunks.next().await.transpose()? {
            self.meter.add(chunk.len());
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
    let (fetched, shown) = (files.get(name, range).await, super::shown(name));
    match fetched.map_err(|error| error.context(shown))? {
        Fetched::Found(body) => Ok(body),
        // The narinfo may be out of date, which another round will show.
        Fetched::Missing => Err(StoreError::transient(format_args!(
            "the narinfo names {shown}, which is missing (404)"
        ))),
        Fetched::Forbidden => Err(StoreError::transient(format_args!("{shown}: 403 Forbidden"))),
    }
}
