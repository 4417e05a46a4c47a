use std::collections::BTreeMap;

use bytes::Bytes;

use super::{BuildStatus, DerivedPath, DrvOutput, Realisation};
use crate::wire::{Bool64, Tagged};

/// A span of time in microseconds, if it is known.
pub type OptMicroseconds = Tagged<i64>;

wire_struct! {
    /// How a build went. Times are seconds since 1970, and CPU times microseconds.
    pub struct BuildResult {
        status: BuildStatus,
        error_message: Bytes,
        times_built: u32 [since 29],
        is_non_deterministic: bool as Bool64 [since 29],
        start_time: i64 [since 29],
        stop_time: i64 [since 29],
        cpu_user: Option<i64> as OptMicroseconds [since 37],
        cpu_system: Option<i64> as OptMicroseconds [since 37],
        built_outputs: BTreeMap<DrvOutput, Realisation> [since 28],
    }

    /// A build result, and what was asked for.
    pub struct KeyedBuildResult {
        path: DerivedPath,
        result: BuildResult,
    }
}

impl BuildResult {
    /// A result with no times and no outputs.
    pub fn new(status: BuildStatus, error_message: impl Into<Bytes>) -> Self {
        Self {
            status,
            error_message: error_message.into(),
            times_built: 0,
            is_non_deterministic: false,
            start_time: 0,
            stop_time: 0,
            cpu_user: None,
            cpu_system: None,
            built_outputs: BTreeMap::new(),
        }
    }
}
