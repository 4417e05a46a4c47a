//! The suppliers of a path's tree and bytes: bundles, listings, earlier builds, frames and whole NARs.
//!
//! They bring what they are asked for into the folder. Sharing their work is the caller's job.

pub mod arrivals;
pub mod bundle;
mod claims;
pub mod entry;
pub mod frames;
pub mod listings;
mod nar;
mod rebuild;
pub mod reuse;
mod transfer;

use std::sync::Arc;

use narfs_store_client::Route;
use narfs_types::PathInfo;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::Listings;
use crate::failure::Failure;
use crate::folder::LocalStore;
use crate::policy::reuse::ReuseRecord;
use crate::queue::Queue;
use crate::sources::{Setback, Sources};

/// Is told of each new entry, and of the route that it came by. It may block.
pub type EntryObserver = Box<dyn Fn(&Route, &PathInfo) + Send + Sync>;

/// What the suppliers work with.
pub struct Supply {
    pub local: Arc<LocalStore>,
    pub sources: Arc<Sources>,
    /// Admits the requests for NARs, indexes and frames.
    pub downloads: Arc<Queue>,
    /// A large tree takes several times its size while it is unpacked.
    pub tree_decoders: Semaphore,
    /// The user's choice, which beats each source's default.
    pub listings: Option<Listings>,
    pub reuse: Mutex<ReuseRecord>,
    pub arrivals: arrivals::Arrivals,
    pub on_entry: EntryObserver,
}

impl Supply {
    /// The failure for a setback that has ended a walk.
    fn failure_of(&self, setback: Setback) -> Failure {
        match setback {
            Setback::Disk(error) => self.local.cause(error).into(),
            Setback::Final(failure) => failure,
            _ => Failure::Abandoned,
        }
    }
}
