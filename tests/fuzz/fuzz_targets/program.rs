//! Runs `narfs_fuzz::program` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::program(data));
