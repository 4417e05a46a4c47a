//! These tests drive jobs over a source in memory, with no mount and no network.

mod jobs;
#[allow(dead_code, reason = "the cache's own tests use the rest")]
#[path = "../../../cache/tests/all/support.rs"]
mod support;
