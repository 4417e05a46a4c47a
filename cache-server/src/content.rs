//! Turning files and streams into HTTP answers, with ranges.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use http_range_header::{RangeUnsatisfiableError, parse_range_header};
use hyper::body::Frame;
use hyper::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, HeaderValue, IF_RANGE, RANGE,
};
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};
use rustix::io::ReadWriteFlags;

use crate::CHUNK_LEN;

pub type Chunks = BoxStream<'static, io::Result<Bytes>>;
pub type Body = UnsyncBoxBody<Bytes, io::Error>;
pub type Response = hyper::Response<Body>;

/// Why a request gets no content.
#[derive(Debug)]
pub enum Refusal {
    Absent,
    /// The cause has been logged. It may name private sources, so the client is not told.
    Failed,
}

/// An answer that is at hand.
pub fn whole(status: StatusCode, kind: &'static str, bytes: impl Into<Bytes>) -> Response {
    let body = Full::new(bytes.into()).map_err(|never| match never {});
    let mut response = Response::new(body.boxed_unsync());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

/// Answers with what a request asks of a file of `len` bytes. A HEAD request reads nothing.
///
/// The answer starts only with its first bytes, so that a failure to get those has its own status.
pub async fn ranged<E, Opening: Future<Output = Result<Chunks, E>>>(
    request: &Parts,
    kind: &'static str,
    len: u64,
    open: impl FnOnce(Range<u64>) -> Opening,
) -> Result<Response, E> {
    let (status, range, shown) = match requested_range(request, len) {
        Ok(None) => (StatusCode::OK, 0..len, None),
        Ok(Some(it)) => {
            (StatusCode::PARTIAL_CONTENT, it.clone(), Some(format!("{}-{}", it.start, it.end - 1)))
        }
        Err(Unsatisfiable) => (StatusCode::RANGE_NOT_SATISFIABLE, 0..0, Some("*".into())),
    };
    let mut response = whole(status, kind, "");
    let headers = response.headers_mut();
    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(CONTENT_LENGTH, (range.end - range.start).into());
    if let Some(Ok(shown)) = shown.map(|it| format!("bytes {it}/{len}").try_into()) {
        headers.insert(CONTENT_RANGE, shown);
    }
    if request.method != Method::HEAD && !range.is_empty() {
        let chunks = open(range).await?.map_ok(Frame::data);
        *response.body_mut() = BodyExt::boxed_unsync(StreamBody::new(chunks));
    }
    Ok(response)
}

#[derive(Debug, PartialEq)]
struct Unsatisfiable;

/// HTTP lets a server answer any range with the whole file, which is what all but plain ones get.
fn requested_range(request: &Parts, len: u64) -> Result<Option<Range<u64>>, Unsatisfiable> {
    // No answer has a validator, so no If-Range can match.
    let header = request.headers.get(RANGE).filter(|_| !request.headers.contains_key(IF_RANGE));
    let parsed = header.and_then(|it| parse_range_header(it.to_str().ok()?).ok());
    match parsed.filter(|it| it.len() == 1).map(|it| it.validate(len)) {
        Some(Ok(ranges)) => Ok(ranges.first().map(|it| *it.start()..*it.end() + 1)),
        Some(Err(RangeUnsatisfiableError::Unsatisfiable)) => Err(Unsatisfiable),
        _ => Ok(None),
    }
}

/// Reads a range of a file. What the kernel has in memory is read on this thread.
pub fn of_file(file: Arc<File>, range: Range<u64>) -> Chunks {
    let read = move |start: u64| {
        let (file, len) = (file.clone(), CHUNK_LEN.min(range.end - start) as usize);
        async move {
            let mut bytes = vec![0; len];
            let vectors = &mut [IoSliceMut::new(&mut bytes)];
            if rustix::io::preadv2(&file, vectors, start, ReadWriteFlags::NOWAIT) == Ok(len) {
                return Ok(bytes.into());
            }
            let read = move || file.read_exact_at(&mut bytes, start).map(|()| bytes.into());
            tokio::task::spawn_blocking(read).await?
        }
    };
    stream::iter(range.step_by(CHUNK_LEN as usize)).then(read).boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_valid_range_is_honoured_and_anything_else_gets_the_whole_file() {
        let of = |range: &str| {
            let request = hyper::Request::get("/").header(RANGE, range).body(()).unwrap();
            requested_range(&request.into_parts().0, 100)
        };
        assert_eq!(of("bytes=0-0"), Ok(Some(0..1)));
        assert_eq!(of("bytes=90-"), Ok(Some(90..100)));
        assert_eq!(of("bytes=-10"), Ok(Some(90..100)));
        assert_eq!(of("bytes=-1000"), Ok(Some(0..100)));
        assert_eq!(of("bytes=90-18446744073709551615"), Ok(Some(90..100)));
        assert_eq!(of("bytes=100-"), Err(Unsatisfiable));
        for odd in ["bytes=5-1", "bytes=0-1,5-6", "lines=1-2", "bytes=", "bytes=a-b"] {
            assert_eq!(of(odd), Ok(None), "{odd}");
        }
    }
}
