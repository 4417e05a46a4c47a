//! One mount for all runs of a user that have the same settings.
//!
//! ```text
//! run ── socket ──► supervisor (roster) ── channel ──► worker (runs)
//!     ◄── the mount's namespaces ──┘
//! ```
//!
//! The first run binds the socket and starts the supervisor. That knows which runs are alive, tells
//! each new worker of them, and lets the mount go once none has been alive for its `--linger`. The
//! worker gives each run a job, a log and a progress line of its own.

mod client;
mod key;
mod messages;
mod roster;
mod runs;
mod sockets;
mod supervisor;

pub use client::{Joined, end_idle_mounts, is_any_up, join, status_of_each_mount};
pub(super) use key::Key;
pub use messages::Run;
pub(super) use runs::Runs;
pub use sockets::private_dir;
pub use supervisor::{COMMAND, serve};
