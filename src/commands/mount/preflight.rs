//! Refuses a mount that would hide a file which narfs needs for fetching, since that would
//! deadlock.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use narfs_config::{Settings, builtin_stores};
use narfs_store_client::{LocalNeed, Store};
use narfs_types::StorePath;

const REMEDY: &str = "mount elsewhere, or use `narfs run`, which mounts in a namespace of its own";
const MAX_LINKS: usize = 40;

pub async fn refuse_hidden_sources(point: &Path, settings: &Settings) -> Result<()> {
    let mut files = mapped_files();
    for source in settings.store(&builtin_stores())?.map(Store::sources).unwrap_or_default() {
        for need in source.local_needs().await {
            match need {
                LocalNeed::File(file) => files.push(file),
                LocalNeed::DaemonStore if holds_store_paths(point) => bail!(
                    "the mount would hide the store paths in {}, which the daemon {} may need to read; {REMEDY}",
                    point.display(),
                    source.name()
                ),
                _ => {}
            }
        }
    }
    refuse_hidden_files(point, files.iter().map(PathBuf::as_path))
}

pub fn refuse_hidden_files<'a>(
    point: &Path,
    mut files: impl Iterator<Item = &'a Path>,
) -> Result<()> {
    match files.find(|file| passes_through(file, point, MAX_LINKS)) {
        Some(file) => bail!(
            "narfs needs {}, which lies under the mount point; move it, {REMEDY}",
            file.display()
        ),
        None => Ok(()),
    }
}

/// PATH without the folders that a mount on `point` is going to hide.
pub fn search_path_outside(point: &Path) -> Option<OsString> {
    // A dead mount cannot be resolved itself.
    let parent = || {
        Some(
            std::path::absolute(point)
                .ok()?
                .parent()?
                .canonicalize()
                .ok()?
                .join(point.file_name()?),
        )
    };
    let point = point.canonicalize().ok().or_else(parent)?;
    crate::process::path_for_sources(|dir| passes_through(dir, &point, MAX_LINKS))
}

/// The files that this process has mapped: its binary and its libraries.
fn mapped_files() -> Vec<PathBuf> {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let mut files: Vec<_> =
        maps.lines().filter_map(|line| Some(line[line.find('/')?..].into())).collect();
    files.dedup();
    files
}

/// Those of a narfs that is being taken over do not count.
fn holds_store_paths(dir: &Path) -> bool {
    if narfs_fs::find_mount(dir).is_ok() {
        return false;
    }
    let mut names =
        std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.file_name());
    names.any(|name| StorePath::from_base_name(&name.to_string_lossy()).is_ok())
}

/// Whether opening `file` enters `dir`, even if a link then leads out again.
fn passes_through(file: &Path, dir: &Path, links_left: usize) -> bool {
    let file = std::path::absolute(file).unwrap_or_default();
    file.ancestors().any(|step| {
        step.canonicalize().is_ok_and(|real| real.starts_with(dir))
            || (links_left > 0
                && step.read_link().is_ok_and(|target| {
                    passes_through(&step.with_file_name("").join(target), dir, links_left / 2)
                }))
    })
}
