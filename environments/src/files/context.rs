//! What reading a file may depend on, beside its text.

use std::path::{Path, PathBuf};

use narfs_types::StorePath;

use crate::Environment;

/// What a file leaves to the indexes, the store and the cache folder.
pub trait Lookups {
    /// The package that `NAME@VERSION` stands for.
    fn resolve(&self, name: &str) -> Result<Environment, String>;
    /// The text of a `…-env` store path.
    fn read_shell(&self, path: &StorePath) -> Result<String, String>;
    /// A name for the merged tree of these packages, which is made later.
    fn merged_dir(&self, paths: &[StorePath], is_whole: bool) -> PathBuf;
}

/// For a caller that has none of those.
pub(super) struct NoLookups;

impl Lookups for NoLookups {
    fn resolve(&self, _: &str) -> Result<Environment, String> {
        Err("there is no version index".into())
    }

    fn read_shell(&self, path: &StorePath) -> Result<String, String> {
        std::fs::read_to_string(path.to_string()).map_err(|error| format!("{path}: {error}"))
    }

    fn merged_dir(&self, _: &[StorePath], _: bool) -> PathBuf {
        "/var/empty".into()
    }
}

/// Where, and for which system, a file is read.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The system whose paths to take.
    pub system: &'a str,
    /// The file, if the text comes from one.
    pub file: Option<&'a Path>,
    /// See the trait.
    pub lookups: &'a dyn Lookups,
}

impl<'a> Context<'a> {
    pub(super) fn plain(system: &'a str, file: Option<&'a Path>) -> Self {
        Self { system, file, lookups: &NoLookups }
    }

    pub(super) fn working_dir(&self) -> PathBuf {
        std::env::current_dir().unwrap_or_else(|_| "/".into())
    }

    /// The absolute folder of the file.
    pub(super) fn dir(&self) -> PathBuf {
        let dir =
            self.working_dir().join(self.file.and_then(Path::parent).unwrap_or(Path::new("")));
        dir.canonicalize().unwrap_or(dir)
    }
}
