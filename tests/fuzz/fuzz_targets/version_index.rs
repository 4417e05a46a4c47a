//! Runs `narfs_fuzz::version_index` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::version_index(data));
