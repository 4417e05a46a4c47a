//! Runs `narfs_fuzz::server_url` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::server_url(data));
