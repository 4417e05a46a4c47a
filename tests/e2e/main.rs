//! These tests run the built binary on real mounts, against real servers on loopback.

mod support;

mod bad_daemons;
mod binary_caches;
mod cache;
mod ci_caches;
mod composition;
mod configuration;
mod containers;
mod crashes;
mod daemons;
mod http;
mod http_faults;
mod import_export;
mod lifecycle;
mod limits;
mod lookups;
mod nar_command;
mod old_formats;
mod outages;
mod partial_reads;
mod prefetch;
mod profiles;
mod protocol_client;
mod publishing;
mod run;
mod s3;
mod semantics;
mod service;
mod serving;
mod uploads;
mod usage;
