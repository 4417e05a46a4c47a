//! Finds the public test files. Their licences differ from ours, so they lie beside the checkout.

use std::io::Write;
use std::path::{Path, PathBuf};

/// The path of `name` under `$NARFS_TEST_DATA`, or under `../shared/data`.
pub fn find(name: &str) -> Option<PathBuf> {
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data");
    let root = std::env::var_os("NARFS_TEST_DATA").map_or(beside, PathBuf::from);
    let found = root.join(name).canonicalize().ok();
    if found.is_none() {
        leave_out(&format!("the test data {name} is missing"));
    }
    found
}

/// Says that the running test is left out. Under CI that is a failure.
pub fn leave_out(reason: &str) {
    let thread = std::thread::current();
    let line = format!("LEFT OUT {}: {reason}\n", thread.name().unwrap_or("a test"));
    assert!(std::env::var("CI").as_deref() != Ok("true"), "{line}");
    // The harness would swallow `eprintln!`.
    std::io::stderr().write_all(line.as_bytes()).expect("stderr is open");
}

/// The files in `dir` that end in `.extension`, sorted. There must be some.
pub fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(dir).expect("the folder is readable");
    let mut files: Vec<_> = entries.map(|entry| entry.expect("a readable entry").path()).collect();
    files.retain(|file| file.extension().is_some_and(|found| found == extension));
    files.sort();
    assert!(!files.is_empty(), "no .{extension} files in {}", dir.display());
    files
}

/// The path of a test file. Returns from the test if it is missing.
#[macro_export]
macro_rules! data {
    ($name:expr) => {
        match $crate::find($name) {
            Some(path) => path,
            None => return,
        }
    };
}
