//! Runs `narfs_fuzz::package_index` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::package_index(data));
