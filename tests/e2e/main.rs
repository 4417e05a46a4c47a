//! The built binary, on real mounts, against real servers on loopback.

mod support;

mod bad_daemons;
mod cache;
mod daemons;
mod lifecycle;
mod lookups;
mod nar_command;
mod outages;
mod prefetch;
mod semantics;
mod usage;
