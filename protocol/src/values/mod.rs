//! The enums, string types and compound types that requests and responses are made of.
//!
//! Store paths, hashes, signatures, content addresses and path info come from `narfs_types`.

mod build;
mod derivation;
mod derived_path;
mod enums;
mod log;
mod paths;
mod realisation;

pub use build::{BuildResult, KeyedBuildResult, OptMicroseconds};
pub use derivation::{BasicDerivation, DerivationOutput};
pub use derived_path::{DerivedPath, OutputName, Outputs};
pub use enums::*;
pub use log::{Activity, ActivityResult, Field, LogMessage, RemoteError, TraceLine};
pub use paths::{
    BaseStorePath, Collected, FoundPathInfo, Missing, Paths, SubstitutablePathInfo,
    UnkeyedValidPathInfo, ValidPathInfo,
};
pub use realisation::{DrvOutput, Realisation};
