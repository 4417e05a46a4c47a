//! The value types against published vectors and real narinfos.

mod content_addresses;
mod hashes;
mod narinfos;
mod store_paths;
mod text;
mod trust;

use std::fs;
use std::path::Path;

use narfs_types::NarInfo;

fn narinfos_in(cache: &Path) -> Vec<NarInfo> {
    let files = narfs_test_data::files(cache, "narinfo");
    files.iter().map(|file| fs::read_to_string(file).unwrap().parse().unwrap()).collect()
}

/// The narinfos of a file that has blank lines between them.
fn narinfo_texts(file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    text.trim_end().split("\n\n").map(|narinfo| format!("{narinfo}\n")).collect()
}
