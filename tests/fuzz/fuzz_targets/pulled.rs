//! Runs `narfs_fuzz::pulled` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::pulled(data));
