//! Runs `narfs_fuzz::csi_headers` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::csi_headers(data));
