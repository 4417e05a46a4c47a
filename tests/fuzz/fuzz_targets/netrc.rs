//! Runs `narfs_fuzz::netrc` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::netrc(data));
