//! Where store paths come from. Nothing here judges trust or checks a hash: the cache does.
//!
//! A [`Source`] is one place that has paths. A [`Store`] is a source or a composition of them, and
//! gives the [`Route`]s to try, in order.

mod composite;
mod daemon;
mod error;
mod nar_file;
mod source;
mod store;

pub use composite::Chain;
pub use daemon::{Daemon, DaemonAddress, SshOptions};
pub use error::StoreError;
pub use nar_file::{NarFile, nar_chunks, nar_stream};
pub use source::{LocalNeed, Meter, NarStream, Offer, Source, SourceOptions, Writer};
pub use store::{Route, Store};
