//! Keeping what has been learned from packages' files, so that the next run need not look again.

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use narfs_config::Settings;
use narfs_environments::internal::{Completion, Pending};

use super::contents::StoreContents;
use crate::digest::{digest, trust_of};
use crate::open;

pub const MERGED_DIR: &str = "merged";
/// A path or a listing that no source has given may be there later.
const ABSENCE_LASTS: Duration = Duration::from_secs(60 * 60);

/// The place for the folder that a value describes, in one part of the cache folder.
pub fn side_folder(settings: &Settings, part: &str, value: impl Debug) -> PathBuf {
    let cache_dir = settings.cache_options().dir;
    let parent = match open::is_read_only(&cache_dir) {
        true => crate::service::shared::private_dir().unwrap_or(cache_dir),
        false => cache_dir,
    };
    std::path::absolute(&parent).unwrap_or(parent).join(part).join(digest(value))
}

/// Makes such a folder unless it is there, whole or not at all.
pub fn make_folder(
    dir: &Path,
    settings: &Settings,
    fill: impl FnOnce(&Path) -> std::io::Result<()>,
) -> Result<()> {
    let make = || {
        let parent = dir.parent().unwrap_or(dir);
        // A new cache folder has to be marked as one before it gets anything else.
        open::without_sources(settings)?;
        std::fs::create_dir_all(parent)?;
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o755);
        let new = tempfile::Builder::new().permissions(permissions).tempdir_in(parent)?;
        fill(new.path())?;
        anyhow::Ok(
            std::fs::rename(new.path(), dir)
                .or_else(|it| if dir.exists() { Ok(()) } else { Err(it) })?,
        )
    };
    if dir.exists() {
        Ok(())
    } else {
        make().with_context(|| format!("cannot create {}", dir.display()))
    }
}

pub fn completion(
    pending: &Pending,
    contents: &StoreContents<'_>,
    settings: &Settings,
) -> Result<Completion> {
    // The sources are no part of the name, so that what was learned online holds offline.
    let listings = settings.cache_options().listings.map(|it| it.name());
    let name =
        format!("completion-{}", digest((pending, trust_of(settings), listings, contents.mount())));
    let cache = open::without_sources(settings)?;
    let kept = cache
        .read_package_table(&name)
        .filter(|_| pending.merged_dir().is_none_or(|dir| dir.exists()));
    let sources = digest(settings.of_a_mount());
    let kept = kept.and_then(|(bytes, time)| {
        let (of_sources, kept): (String, Completion) = serde_json::from_slice(&bytes).ok()?;
        Some((kept, of_sources == sources && time.elapsed().is_ok_and(|age| age < ABSENCE_LASTS)))
    });
    let kept = match kept {
        Some((kept, is_fresh)) if is_fresh || kept.is_final() => return Ok(kept),
        kept => kept,
    };
    let completion = pending.complete(contents);
    if completion.failure.is_some() {
        return Ok(kept.map_or(completion, |(kept, _)| kept));
    }
    if let Some(dir) = pending.merged_dir() {
        make_folder(dir, settings, |new| {
            completion.links.iter().try_for_each(|(name, target)| {
                let link = new.join(name);
                std::fs::create_dir_all(link.parent().unwrap_or(new))?;
                std::os::unix::fs::symlink(target, link)
            })
        })?;
    }
    // Offline, a tree that is not at hand looks like one that has no listing.
    if !settings.is_offline()
        && let Err(error) = cache.keep_package_table(
            &name,
            &serde_json::to_vec(&(sources, &completion))?,
            SystemTime::now(),
        )
    {
        tracing::debug!("cannot keep what the packages say of themselves: {error}");
    }
    Ok(completion)
}
