//! Runs `narfs_fuzz::nar` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::nar(data));
