//! The built binary, on real mounts, against real servers on loopback.

mod support;

mod bad_daemons;
mod binary_caches;
mod cache;
mod composition;
mod configuration;
mod daemons;
mod http;
mod http_faults;
mod import_export;
mod lifecycle;
mod lookups;
mod nar_command;
mod outages;
mod prefetch;
mod protocol_client;
mod s3;
mod semantics;
mod serving;
mod uploads;
mod usage;
