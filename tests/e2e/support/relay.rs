use std::fmt;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::{GateWatcher, Lab};

/// A listener gives each connection to a Unix socket a thread. It is displayed as its store URL.
pub struct Listener {
    pub socket: String,
    is_closed: Arc<AtomicBool>,
}

impl Listener {
    pub fn start(
        lab: &Lab,
        serve: impl Fn(UnixStream) -> io::Result<()> + Clone + Send + 'static,
    ) -> Self {
        let this = Self { socket: lab.fresh("listener.socket"), is_closed: Arc::default() };
        let listener = UnixListener::bind(&this.socket).unwrap();
        let is_closed = this.is_closed.clone();
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !is_closed.load(Ordering::SeqCst)) {
                let serve = serve.clone();
                thread::spawn(move || serve(stream?));
            }
        });
        this
    }

    /// Relays to the daemon at `socket`, and tells each end that the other speaks 1.`minor`.
    pub fn lowering_version(lab: &Lab, socket: &str, minor: u8) -> Self {
        let socket = socket.to_owned();
        Self::start(lab, move |client| {
            let server = UnixStream::connect(&socket)?;
            thread::scope(|scope| {
                scope.spawn(|| relay(&client, &server, minor));
                relay(&server, &client, minor)
            })
        })
    }

    /// Relays to the daemon at `socket`. Until the gate opens it passes on only 64 KiB from each
    /// client, which is enough for queries but not for an upload.
    pub fn stalling_uploads(lab: &Lab, socket: &str, gate: GateWatcher) -> Self {
        let socket = socket.to_owned();
        Self::start(lab, move |client| {
            let server = UnixStream::connect(&socket)?;
            thread::scope(|scope| {
                scope.spawn(|| {
                    _ = io::copy(&mut &server, &mut &client);
                    client.shutdown(Shutdown::Both)
                });
                if io::copy(&mut (&client).take(64 << 10), &mut &server).is_ok() {
                    gate.wait();
                    _ = io::copy(&mut &client, &mut &server);
                }
                server.shutdown(Shutdown::Write)
            })
        })
    }
}

/// Each end opens with a magic number and its version.
fn relay(mut from: &UnixStream, mut to: &UnixStream, minor: u8) -> io::Result<()> {
    let mut pass = || {
        let mut word = [0; 8];
        from.read_exact(&mut word)?;
        to.write_all(&word)?;
        from.read_exact(&mut word)?;
        word[0] = word[0].min(minor);
        to.write_all(&word)?;
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. = from.read(&mut buffer)? {
            to.write_all(&buffer[..count])?;
        }
        Ok(())
    };
    let result = pass();
    _ = to.shutdown(Shutdown::Write);
    result
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::SeqCst);
        _ = UnixStream::connect(&self.socket);
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "unix://{}", self.socket)
    }
}
