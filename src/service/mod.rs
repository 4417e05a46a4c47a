//! The two processes behind `mount` and `run`: a supervisor, and the worker that it keeps alive.

mod metrics;
mod status;
mod supervisor;
mod worker;

pub use status::MountStatus;
pub use supervisor::{Mount, check_settings, report_to_parent, supervise};
pub use worker::work;

use crate::flags::{ProfileFlags, ServerFlags};

const PRIVATE_DIR_VARIABLE: &str = "NARFS_INTERNAL_PRIVATE_DIR";
/// This variable is set for every worker but the first.
const REPLACEMENT_VARIABLE: &str = "NARFS_INTERNAL_REPLACEMENT";

/// What a worker does beside showing files. Its listeners come from the supervisor, in this order.
pub struct Services {
    pub profiles: ProfileFlags,
    pub server: Option<ServerFlags>,
    pub has_metrics: bool,
}
