//! The two processes behind `mount` and `run`: a supervisor, and the worker that it keeps alive.

mod metrics;
mod supervisor;
mod worker;

use std::path::PathBuf;

pub use supervisor::{Mount, report_to_parent, supervise};
pub use worker::work;

use crate::commands::serve::ServerFlags;

const PRIVATE_DIR_VARIABLE: &str = "NARFS_INTERNAL_PRIVATE_DIR";
/// Set for every worker but the first.
const REPLACEMENT_VARIABLE: &str = "NARFS_INTERNAL_REPLACEMENT";

#[derive(Debug, Clone, clap::Args)]
pub struct ProfileFlags {
    /// Write what is touched to this profile
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Fetch what this profile lists, in the background
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
}

impl ProfileFlags {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.record.iter().chain(&self.profile)
    }
}

/// What a worker does beside showing files. Its listeners come from the supervisor, in this order.
pub struct Services {
    pub profiles: ProfileFlags,
    pub server: Option<ServerFlags>,
    pub has_metrics: bool,
}
