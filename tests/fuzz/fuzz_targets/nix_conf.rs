//! Runs `narfs_fuzz::nix_conf` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::nix_conf(data));
