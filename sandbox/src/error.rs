use std::io;
use std::path::PathBuf;

/// Why a sandbox could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SandboxError {
    /// The system does not let us have namespaces.
    #[error("user namespaces are closed to us ({cause}); {remedy}")]
    NamespacesClosed {
        /// What the kernel said.
        cause: io::Error,
        /// The setting that would open them.
        remedy: &'static str,
    },
    /// Another run has this overlay folder.
    #[error("the overlay {0} is in use by another `narfs run`; give each job its own")]
    OverlayInUse(PathBuf),
    /// A step failed.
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
