//! Runs `narfs_fuzz::wire_client` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::wire_client(data));
