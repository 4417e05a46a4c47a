//! Keeps a search of PATH from going on to the host's programs after a failure. **This crate is
//! internal to narfs**, and may change in any release.
//!
//! A shell takes any error in one folder of PATH as "not here". So two folders of stand-ins lie
//! between a job's packages and the host's folders:
//!
//! - [`StandIns`] is a plain folder with the commands that are known. It outlives the mount.
//! - The guard is a folder of the mount, named after the job's [`SearchPath`]. For any other name,
//!   it asks the [`Packages`] again, and has a stand-in unless all of them surely lack the name.
//!
//! A stand-in asks once more, and runs the real program or exits 126. No failure is remembered.

mod guards;
mod packages;
mod script;
mod search_path;
mod stand_ins;
mod whole_file;

pub use guards::RunStandIns;
pub use packages::{Effort, Found, Packages};
pub use script::{ANSWERS_DIR, GUARD_SCRIPT, quoted};
pub use search_path::{Part, SearchPath, SearchPathId, SearchPaths};
pub use stand_ins::{STAND_INS_DIR, StandIns};
pub use whole_file::write_whole;

/// The name of the folder of guards in the root of a mount. The root does not list it.
pub const GUARD_DIR: &str = ".narfs-guard";
