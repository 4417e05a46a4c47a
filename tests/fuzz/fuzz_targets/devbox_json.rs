//! Runs `narfs_fuzz::devbox_json` under libFuzzer.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| narfs_fuzz::devbox_json(data));
