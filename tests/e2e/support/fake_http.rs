//! This web server serves a folder, and misbehaves on request.

use std::fmt;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::GateWatcher;

/// The server is displayed as its URL.
pub struct FakeHttp {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

type Interceptor = Box<dyn FnMut(&Request, &mut Response) + Send>;

#[derive(Default)]
struct State {
    interceptor: Option<Interceptor>,
    requests: Vec<Request>,
    is_closed: bool,
}

#[derive(Debug, Clone)]
pub struct Request {
    pub target: String,
    headers: Vec<(String, String)>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    /// Returns the bytes that the request asks for, unless it asks for the whole file.
    pub fn range(&self) -> Option<Range<usize>> {
        let (first, last) = self.header("range")?.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().unwrap()..last.parse().map_or(usize::MAX, |last: usize| last + 1))
    }

    pub fn is_for_nar(&self) -> bool {
        self.target.contains("/nar/")
    }

    pub fn is_for_narinfo(&self) -> bool {
        self.target.ends_with(".narinfo")
    }
}

/// A response holds the whole file. A range is cut from it afterwards.
#[derive(Default)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<String>,
    pub body: Vec<u8>,
    pub ignores_range: bool,
    /// Answers a range request with this offset, and says so.
    pub range_starts_at: Option<usize>,
    /// Answers a range request with 200, and the range.
    pub says_200_for_range: bool,
    pub omits_length: bool,
    /// Closes the connection after so many bytes of the body.
    pub cut_at: Option<usize>,
    /// Seems to keep the connection, and closes it when the next request arrives.
    pub hides_its_close: bool,
    /// Sends the body in twenty pieces, with this pause before each.
    pub pause: Duration,
    /// Waits this long before the first byte.
    pub latency: Duration,
    pub bytes_per_second: Option<usize>,
    /// Sends five bytes of the body a second until the gate opens.
    pub slow_until: Option<GateWatcher>,
    /// Keeps the last bytes of the body back until the gate opens.
    pub unfinished_until: Option<GateWatcher>,
}

impl Response {
    pub fn new(status: u16, body: &str) -> Self {
        Self { status, body: body.into(), ..Self::default() }
    }
}

impl FakeHttp {
    pub fn serving(dir: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let this = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let (state, dir) = (this.state.clone(), dir.to_owned());
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !state.lock().unwrap().is_closed) {
                let (state, dir) = (state.clone(), dir.clone());
                thread::spawn(move || answer(&state, &dir, &stream?));
            }
        });
        this
    }

    /// From now on, `interceptor` may change each response.
    pub fn intercept(&self, interceptor: impl FnMut(&Request, &mut Response) + Send + 'static) {
        self.state.lock().unwrap().interceptor = Some(Box::new(interceptor));
    }

    pub fn repair(&self) {
        self.state.lock().unwrap().interceptor = None;
    }

    pub fn requests(&self, is_wanted: impl Fn(&Request) -> bool) -> Vec<Request> {
        self.state.lock().unwrap().requests.iter().filter(|r| is_wanted(r)).cloned().collect()
    }
}

fn answer(state: &Mutex<State>, dir: &str, mut stream: &TcpStream) -> io::Result<()> {
    let mut lines =
        BufReader::new(stream).lines().map_while(Result::ok).take_while(|l| !l.is_empty());
    let Some(first) = lines.next() else { return Ok(()) };
    let header =
        |line: String| line.split_once(": ").map(|(k, v)| (k.to_lowercase(), v.to_owned()));
    let target = first.split(' ').nth(1).unwrap_or_default().to_owned();
    let request = Request { target, headers: lines.filter_map(header).collect() };

    // A proxy is asked for a whole URL.
    let path = request.target.trim_start_matches("http://").split_once('/').unwrap_or_default().1;
    let mut response = match std::fs::read(format!("{dir}/{}", path.split('?').next().unwrap())) {
        Ok(body) => Response { status: 200, body, ..Response::default() },
        Err(_) => Response::new(404, "not found"),
    };
    let mut state = state.lock().unwrap();
    state.requests.push(request.clone());
    state.interceptor.iter_mut().for_each(|intercept| intercept(&request, &mut response));
    drop(state);
    let Response { mut status, mut headers, body, .. } = response;
    let mut body = &body[..];
    if let Some(range) = request.range().filter(|_| status == 200 && !response.ignores_range) {
        let from = response.range_starts_at.unwrap_or(range.start);
        let to = range.end.min(body.len()) - 1;
        headers.push(format!("Content-Range: bytes {from}-{to}/{}", body.len()));
        (status, body) = body.get(from..=to).map_or((416, &[][..]), |part| (206, part));
        status = if response.says_200_for_range { 200 } else { status };
    }
    if !response.ignores_range {
        headers.push("Accept-Ranges: bytes".into());
    }
    thread::sleep(response.latency);
    headers.extend((!response.omits_length).then(|| format!("Content-Length: {}", body.len())));
    headers.extend((!response.hides_its_close).then(|| "Connection: close".into()));
    stream
        .write_all(format!("HTTP/1.1 {status} \r\n{}\r\n\r\n", headers.join("\r\n")).as_bytes())?;
    let sent = if first.starts_with("HEAD") { 0 } else { response.cut_at.unwrap_or(usize::MAX) };
    if let Some(gate) = response.slow_until {
        while !body.is_empty() && !gate.opens_within(Duration::from_millis(200)) {
            stream.write_all(&body[..1])?;
            body = &body[1..];
        }
    }
    if let Some(gate) = response.unfinished_until {
        let (most, last) = body.split_at(body.len().saturating_sub(16));
        stream.write_all(most)?;
        gate.wait();
        body = last;
    }
    let pieces = if response.pause.is_zero() { 1 } else { 20 };
    body[..sent.min(body.len())].chunks(body.len().div_ceil(pieces).max(1)).try_for_each(
        |piece| {
            thread::sleep(response.pause);
            piece.chunks(64 << 10).try_for_each(|bytes| {
                let seconds =
                    response.bytes_per_second.map(|rate| bytes.len() as f64 / rate as f64);
                thread::sleep(Duration::from_secs_f64(seconds.unwrap_or(0.0)));
                stream.write_all(bytes)
            })
        },
    )?;
    if response.hides_its_close {
        stream.peek(&mut [0])?;
    }
    Ok(())
}

impl Drop for FakeHttp {
    fn drop(&mut self) {
        self.state.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).is_closed = true;
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl fmt::Display for FakeHttp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://127.0.0.1:{}", self.port)
    }
}
