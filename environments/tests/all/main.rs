//! These tests read real lock files, and a database that nix-index wrote.

mod files;
mod names;

fn names_of(paths: &[narfs_types::StorePath]) -> Vec<&str> {
    paths.iter().map(|path| path.name()).collect()
}
