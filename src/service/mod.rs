//! The two processes behind `mount` and `run`: a supervisor, and the worker that it keeps alive.

mod job;
mod log;
pub mod meeting;
pub mod metrics;
mod requests;
pub mod shared;
mod status;
mod store_link;
mod supervisor;
pub mod unpacking;
mod wait_display;
mod worker;

pub use log::{default_log, let_go_of_streams, notify_ready, open_log, wait_for_end};
pub use requests::{ClosureSize, Request};
pub use status::{MountStatus, in_time};
pub use store_link::StoreLink;
pub use supervisor::{Mount, check_settings, report_to_parent, supervise};
pub use wait_display::WaitDisplay;
pub use worker::{options_of_a_run, work};

use std::ffi::OsString;
use std::path::PathBuf;

use crate::flags::{ProfileFlags, ServerFlags};

const PRIVATE_DIR_VARIABLE: &str = "NARFS_INTERNAL_PRIVATE_DIR";
/// For every worker but the first, this variable says how many came before it.
const REPLACEMENT_VARIABLE: &str = "NARFS_INTERNAL_REPLACEMENT";

/// Gives a worker its mount point, with symlinks resolved, if its supervisor can hand the mount over.
const MOUNT_POINT_VARIABLE: &str = "NARFS_INTERNAL_MOUNT_POINT";

/// The place of this narfs in a rolling upgrade. It takes over from none that has a higher one.
pub fn generation() -> Result<Option<u64>, crate::exit::Usage> {
    let Some(text) = std::env::var_os("NARFS_GENERATION").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    let number = text.to_str().and_then(|it| it.parse().ok());
    let invalid =
        || crate::exit::Usage(format!("NARFS_GENERATION is {text:?}; expected a whole number"));
    number.map(Some).ok_or_else(invalid)
}

/// How many workers this mount has had before this one.
fn restarts() -> u64 {
    std::env::var(REPLACEMENT_VARIABLE).ok().and_then(|count| count.parse().ok()).unwrap_or(0)
}

/// What a worker does beside showing files. Its listeners come from the supervisor, in this order.
#[derive(Default)]
pub struct Services {
    pub profiles: ProfileFlags,
    pub server: Option<ServerFlags>,
    pub has_metrics: bool,
    /// Whether it is a CSI driver. Its users are then pods, which must not learn of each other.
    pub has_csi: bool,
    /// Where the supervisor mounts, if that is in its own namespace.
    pub mount_point: Option<PathBuf>,
    /// Whether the supervisor tells it of runs that share the mount.
    pub is_shared: bool,
    /// Whether the supervisor passes the pidfd of a run's command, whose stderr both of them have.
    pub has_command: bool,
    /// The PATH of the worker, if it is not that of the supervisor.
    pub search_path: Option<OsString>,
    /// The file that stderr goes to, which is opened again for each worker.
    pub log_file: Option<PathBuf>,
    pub display: Option<WaitDisplay>,
    /// Whether a [`Request::Check`] will name the paths that the job starts from.
    pub names_roots: bool,
}
