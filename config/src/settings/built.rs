//! The source that has what Nix has built here for the user's flakes.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use narfs_store_client::{BinaryCache, SourceOptions};

use super::Settings;

fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

pub(super) fn dir_in(cache_dir: &Path) -> PathBuf {
    let dir = cache_dir.join("flakes").join(user().to_string());
    std::path::absolute(&dir).unwrap_or(dir)
}

#[doc(hidden)]
impl Settings {
    /// The folder for all that comes of this user's flakes.
    pub fn flakes_dir(&self) -> &Path {
        &self.flakes_dir
    }

    /// Nothing in it is signed, so it counts only if nobody else can have written to it.
    pub fn has_built_paths(&self) -> bool {
        self.flakes_dir
            .symlink_metadata()
            .is_ok_and(|it| it.uid() == user() && it.mode() & 0o022 == 0)
    }

    /// The binary cache in that folder.
    pub fn built_paths(&self) -> Arc<BinaryCache> {
        let mut options = SourceOptions::default();
        (options.trusted, options.priority) = (Some(true), Some(i64::MIN));
        Arc::new(BinaryCache::folder(self.flakes_dir.join("store"), options))
    }
}
