//! Store paths as plain files, for where there is no FUSE. **This crate is internal to narfs**, and
//! may change in any release.
//!
//! A [`PlainStore`] gets each path whole or not at all. A [`Server`] makes it lazy: every system call
//! of a job that takes a path stops in the [`filter`], and goes on once all store paths on its way
//! are there. The filter is no security boundary, so a race with the job's own threads is no concern.

mod calls;
mod server;
mod store;

pub use calls::{check_machine, filter};
pub use server::{CONTROL_FILE, Server, ServerOptions};
pub use store::{Occupant, PlainStore, UnpackError};
