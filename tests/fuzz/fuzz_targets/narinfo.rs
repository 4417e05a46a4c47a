//! Runs `narfs_fuzz::narinfo` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::narinfo(data));
