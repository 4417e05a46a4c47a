//! Which store paths a job wants: by the names of packages, or from a project's own files.
//!
//! Nothing here is trusted. It only chooses paths, which the cache verifies like any others.
//!
//! ```
//! use narfs_environments::Environment;
//!
//! let built = r#"[{"outputs": {"out": "/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hello"}}]"#;
//! let environment = Environment::parse(built, "x86_64-linux")?;
//! assert_eq!(environment.packages()[0].name(), "hello");
//! # Ok::<(), narfs_environments::EnvironmentError>(())
//! ```

mod completion;
mod environment;
mod files;
mod hook;
mod labels;
mod packages;
mod variables;

pub use environment::Environment;
pub use files::{EnvironmentError, Lock};
pub use hook::Hook;
pub use packages::{IndexError, IndexLocation, NameError, Package, PackageIndex};
pub use variables::TooLong;

/// What narfs's own command needs. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::completion::{Completion, Contents, Pending, Presence};
    pub use crate::files::{Change, Context, Lookups, check_devbox_json};
    pub use crate::labels::without_version;
    pub use crate::packages::{Indexes, Release, Resolved, VersionFile, VersionTable, resolve};
}

/// The systems that narfs runs on, by the names that Nix gives them.
pub const SYSTEMS: [&str; 2] = ["x86_64-linux", "aarch64-linux"];

/// The name that Nix gives this machine's system.
pub fn current_system() -> String {
    format!("{}-linux", std::env::consts::ARCH)
}

/// Makes text from a file safe to show on a terminal.
fn printable(text: &str) -> String {
    narfs_types::text::plain_line(text.as_bytes()).chars().take(300).collect()
}
