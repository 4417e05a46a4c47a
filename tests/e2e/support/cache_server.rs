use std::fmt;
use std::io::{Read, Write};
use std::net::TcpStream;

use narfs_types::NarInfo;

use super::*;

/// A `narfs serve --http` with a cache folder of its own. It is displayed as its URL.
pub struct CacheServer {
    pub port: u16,
    pub dir: String,
    pub process: Process,
    line: String,
    lab: Lab,
}

pub struct HttpAnswer {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl CacheServer {
    pub fn start(lab: &Lab, flags: &str) -> Self {
        let (port, dir) = (free_port(), lab.fresh("server"));
        let line = format!("narfs serve --http 127.0.0.1:{port} --cache-dir {dir} {flags}");
        Self { port, dir, process: Self::spawn(lab, &line), line, lab: lab.clone() }
    }

    fn spawn(lab: &Lab, line: &str) -> Process {
        let mut command = lab.command(line);
        S3::log_in(&mut command);
        let mut process = lab.spawn(&mut command);
        wait_until("the server listens", || {
            assert!(process.is_running(), "{}", process.stderr());
            process.stderr().contains("listening on http://")
        });
        process
    }

    /// Kills it, runs `meanwhile`, and starts it again on the same port and folder.
    pub fn restart(&mut self, meanwhile: impl FnOnce(&Self)) {
        self.process.kill();
        meanwhile(self);
        self.process = Self::spawn(&self.lab, &self.line);
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_read_timeout(Some(HANG_LIMIT)).unwrap();
        stream
    }

    /// Sends a request exactly as it is given, where curl would tidy it up.
    pub fn send(&self, method: &str, target: &str, headers: &str) -> TcpStream {
        let mut stream = self.connect();
        let request =
            format!("{method} /{target} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{headers}\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    pub fn get(&self, target: &str) -> HttpAnswer {
        HttpAnswer::read(self.send("GET", target, ""))
    }

    #[track_caller]
    pub fn narinfo(&self, path: &StorePath) -> NarInfo {
        let answer = self.get(&format!("{}.narinfo", path.hash()));
        assert_eq!(answer.status, 200, "{}", self.process.stderr());
        answer.text().parse().unwrap()
    }

    /// Downloads a path, and returns its narinfo once it has been converted.
    #[track_caller]
    pub fn converted(&self, path: &StorePath) -> NarInfo {
        assert_eq!(self.get(&self.narinfo(path).url).status, 200);
        wait_until("the path is converted", || self.narinfo(path).compression == "zstd");
        self.narinfo(path)
    }

    pub fn metric(&self, name: &str) -> usize {
        let text = self.get("metrics").text();
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).parse().unwrap()
    }
}

impl HttpAnswer {
    /// Reads until the connection ends, however it does.
    pub fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        _ = stream.read_to_end(&mut bytes);
        let end = bytes.windows(4).position(|it| it == b"\r\n\r\n").expect("an answer");
        let head = String::from_utf8_lossy(&bytes[..end]).to_lowercase();
        Self { status: head[9..12].parse().unwrap(), head, body: bytes.split_off(end + 4) }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

impl fmt::Display for CacheServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://127.0.0.1:{}", self.port)
    }
}
