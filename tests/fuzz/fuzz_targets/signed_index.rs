//! Runs `narfs_fuzz::signed_index` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::signed_index(data));
