use std::io;
use std::path::PathBuf;

/// Why a sandbox could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SandboxError {
    /// The system forbids this process to create namespaces.
    #[error("user namespaces are closed to us ({cause}); {remedy}")]
    NamespacesClosed {
        /// The kernel's error.
        cause: io::Error,
        /// The setting that would allow namespaces.
        remedy: &'static str,
    },
    /// Another run holds the lock on this overlay folder.
    #[error(
        "the overlay {0} is in use by a `narfs run` that cannot be joined; give this job its own"
    )]
    OverlayInUse(PathBuf),
    /// `/nix` is a link that leads nowhere.
    #[error("/nix is a link to {0}, which does not exist; create that folder, or remove the link")]
    DanglingLink(PathBuf),
    /// The named step of the set-up failed.
    #[error("cannot {0}: {1}")]
    Step(String, io::Error),
}

pub(crate) trait StepContext<T> {
    fn in_step(self, step: impl std::fmt::Display) -> Result<T, SandboxError>;
}

impl<T, E: Into<io::Error>> StepContext<T> for Result<T, E> {
    fn in_step(self, step: impl std::fmt::Display) -> Result<T, SandboxError> {
        self.map_err(|error| SandboxError::Step(step.to_string(), error.into()))
    }
}
