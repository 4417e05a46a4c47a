use std::os::unix::net::UnixStream as StdStream;

use narfs_protocol::operations::{AddToStoreNar, NarFromPath, Operation};
use narfs_protocol::{Client, Error, Version};
use narfs_types::{NarHash, PathInfo};
use tokio::io::AsyncRead;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::runtime::Runtime;

use super::*;

impl Lab {
    /// Starts `narfs serve` on a socket.
    #[track_caller]
    pub fn serve(&self, flags: &str) -> Daemon {
        self.serve_with(flags, |_| {})
    }

    #[track_caller]
    pub fn serve_with(
        &self,
        flags: &str,
        prepare: impl FnOnce(&mut std::process::Command),
    ) -> Daemon {
        let socket = self.fresh("narfs.socket");
        let mut command = self.command(&format!("narfs serve --socket {socket} {flags}"));
        prepare(&mut command);
        let mut process = self.spawn(&mut command);
        wait_until("narfs listens", || {
            assert!(process.is_running(), "narfs ended: {}", process.stderr());
            StdStream::connect(&socket).is_ok()
        });
        Daemon { socket, process }
    }

    /// Starts a mount with a socket beside it.
    #[track_caller]
    pub fn mount_serving(&self, flags: &str) -> (Mount, String) {
        let socket = self.fresh("narfs.socket");
        let mount = self.mount(&format!("--socket {socket} {flags}"));
        wait_until("narfs listens", || StdStream::connect(&socket).is_ok());
        (mount, socket)
    }

    /// Returns the URL by which Nix starts `narfs serve --stdio`.
    pub fn stdio_url(&self, flags: &str) -> String {
        let script = self
            .write(&self.fresh("serve"), format!("#!/bin/sh\nexec narfs serve {flags} \"$@\"\n"));
        // Another process makes the copy, since a file that our forks hold open cannot be run.
        self.run(&format!("install {script} {script}.sh")).ok();
        format!("ssh-ng://localhost?remote-program={script}.sh")
    }
}

/// This wraps our own protocol client in blocking calls.
pub struct WireClient {
    pub client: Client<OwnedReadHalf, OwnedWriteHalf>,
    runtime: Runtime,
}

fn finish<T>(runtime: &Runtime, exchange: impl Future<Output = T>) -> T {
    runtime.block_on(async { tokio::time::timeout(HANG_LIMIT, exchange).await.expect("an answer") })
}

impl WireClient {
    #[track_caller]
    pub fn connect(socket: &str, minor: u8) -> Self {
        Self::over(StdStream::connect(socket).unwrap(), minor).unwrap()
    }

    /// Connects as `nobody`.
    pub fn connect_as_nobody(socket: &str) -> Self {
        // On Linux each thread has its own user id.
        let connect = || {
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(65534)).unwrap();
            StdStream::connect(socket).unwrap()
        };
        Self::over(std::thread::scope(|scope| scope.spawn(connect).join().unwrap()), 38).unwrap()
    }

    pub fn over(stream: StdStream, minor: u8) -> Result<Self, Error> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        stream.set_nonblocking(true).unwrap();
        let client = finish(&runtime, async {
            let (input, output) = UnixStream::from_std(stream).unwrap().into_split();
            Client::connect(input, output, Version::new(minor).unwrap()).await
        })?;
        Ok(Self { client, runtime })
    }

    pub fn try_call<O: Operation>(&mut self, request: O) -> Result<O::Response, Error> {
        finish(&self.runtime, self.client.call(&request))
    }

    #[track_caller]
    pub fn call<O: Operation>(&mut self, request: O) -> O::Response {
        self.try_call(request).expect(O::NAME)
    }

    pub fn upload<O: Operation>(
        &mut self,
        request: O,
        data: impl AsyncRead + Unpin + Send,
    ) -> Result<O::Response, Error> {
        finish(&self.runtime, self.client.upload(&request, data))
    }

    pub fn download<O: Operation>(&mut self, request: O) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        finish(&self.runtime, self.client.download(&request, &mut bytes)).map(|_| bytes)
    }

    #[track_caller]
    pub fn info(&mut self, path: &StorePath) -> Option<PathInfo> {
        finish(&self.runtime, self.client.path_info(path)).unwrap()
    }

    pub fn nar(&mut self, path: &StorePath) -> Result<Vec<u8>, Error> {
        self.download(NarFromPath { path: path.clone() })
    }

    /// Sends AddToStoreNar, and asks that signatures be left unchecked.
    pub fn add(&mut self, info: &PathInfo, nar: &[u8]) -> Result<(), Error> {
        self.upload(AddToStoreNar { info: info.clone(), repair: false, dont_check_sigs: true }, nar)
    }
}

/// Returns the message of an error that the server sent without closing the connection.
#[track_caller]
pub fn refusal<T>(result: Result<T, Error>) -> String {
    match result.map(drop) {
        Err(Error::Remote(error)) => error.to_string(),
        other => panic!("not refused by the server: {other:?}"),
    }
}

/// Returns the unsigned info and the NAR of `tree`.
pub fn described(name: &str, tree: &Tree) -> (PathInfo, Vec<u8>) {
    let nar = tree.nar();
    (PathInfo::new(path_named(name), NarHash::of(&nar), nar.len() as u64), nar)
}
