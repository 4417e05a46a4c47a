//! The harness gives each test a scratch folder, with servers and mounts of its own.

mod binary_cache;
mod cache_server;
mod fake_daemon;
mod fake_http;
mod gate;
mod lab;
mod listed;
mod mount;
mod nix;
mod process;
mod relay;
mod servers;
mod sshd;
#[path = "../../../nar/tests/all/tree.rs"]
mod tree;
mod user;
mod wire_client;

use std::time::{Duration, Instant};

pub use binary_cache::*;
pub use cache_server::*;
pub use fake_daemon::*;
pub use fake_http::*;
pub use gate::*;
pub use lab::*;
pub use listed::*;
pub use mount::*;
pub use narfs_types::StorePath;
pub use nix::*;
pub use process::*;
pub use relay::*;
pub use rustix::io::Errno;
pub use rustix::process::Signal;
pub use servers::*;
pub use sshd::*;
pub use tree::*;
pub use user::*;
pub use wire_client::*;

/// Anything that takes longer than this counts as hung.
pub const HANG_LIMIT: Duration = Duration::from_secs(40);

pub const MIB: usize = 1 << 20;

/// Unwraps something that the machine may lack. On `None` the test ends, and the function that
/// looked for it has printed what is missing.
macro_rules! need {
    ($found:expr) => {
        match $found {
            Some(found) => found,
            None => return,
        }
    };
}
pub(crate) use need;

/// Makes a test for each version of Nix out of a function that takes a [`Nix`].
macro_rules! with_each_nix {
    ($test:ident) => {
        mod $test {
            use crate::support::{Nix, need};

            #[test]
            fn nix_2_8() {
                super::$test(need!(Nix::find("bookworm")));
            }

            #[test]
            fn nix_2_26() {
                super::$test(need!(Nix::find("trixie")));
            }

            #[test]
            fn newest_nix() {
                super::$test(need!(Nix::find("sid")));
            }
        }
    };
}
pub(crate) use with_each_nix;

/// Makes a test for each backend of `run` out of each function that takes a root's [`Lab`].
macro_rules! with_each_backend {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::support::{Lab, need};

            #[test]
            fn fuse() {
                super::$test(need!(Lab::as_root()).on_backend("fuse"));
            }

            #[test]
            fn unpack() {
                super::$test(need!(Lab::as_root()).on_backend("unpack"));
            }
        }
    )+};
}
pub(crate) use with_each_backend;

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < HANG_LIMIT, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.to_lowercase().contains(&part.to_lowercase()), "no {part:?} in:\n{text}");
    }
}

/// Returns bytes that do not compress, and are the same for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Returns a store path whose hash part follows from its name alone.
pub fn path_named(name: &str) -> StorePath {
    let hash = narfs_types::Hash::of(narfs_types::HashAlgo::Sha1, name.as_bytes());
    StorePath::from_base_name(&format!("{}-{name}", hash.to_nixbase32())).unwrap()
}

pub fn errno<T>(result: std::io::Result<T>) -> Result<T, Errno> {
    result.map_err(|error| Errno::from_io_error(&error).expect("an error of the system"))
}

/// Returns a port that refuses connections until a server binds it by its number.
pub fn free_port() -> u16 {
    use rustix::net::{self, AddressFamily, SocketAddrV4, SocketFlags, SocketType};
    let socket =
        net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)
            .unwrap();
    net::sockopt::set_socket_reuseaddr(&socket, true).unwrap();
    net::bind(&socket, &SocketAddrV4::new(net::Ipv4Addr::LOCALHOST, 0)).unwrap();
    let address = SocketAddrV4::try_from(net::getsockname(&socket).unwrap()).unwrap();
    // While this socket lives, the kernel gives the port to no other test.
    std::mem::forget(socket);
    address.port()
}

pub fn wait_for_port(port: u16) {
    wait_until("the server listens", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
}
