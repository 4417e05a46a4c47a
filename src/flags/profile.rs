use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use narfs_cache::BundleLocation;
use narfs_config::{Settings, builtin_stores};

#[derive(Debug, Clone, Default, clap::Args)]
pub struct ProfileFlags {
    /// Record what the job reads in this profile
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// Fetch what this profile lists, in the background
    #[arg(long, value_name = "FILE")]
    pub profile: Option<PathBuf>,
    /// Read from this bundle first, and fetch what it lacks from the sources
    #[arg(long, value_name = "FILE|URL")]
    pub bundle: Option<String>,
}

impl ProfileFlags {
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        let bundle = self.bundle.iter().filter(|place| !place.contains("://")).map(Path::new);
        self.record.iter().chain(&self.profile).map(PathBuf::as_path).chain(bundle)
    }

    pub fn bundle_location(&self, settings: &Settings) -> Result<Option<BundleLocation>> {
        let Some(place) = &self.bundle else { return Ok(None) };
        Ok(Some(match place.contains("://") {
            true => BundleLocation::Remote(
                settings.remote_file(&builtin_stores(), place).context("--bundle")?,
            ),
            false => BundleLocation::File(place.into()),
        }))
    }
}
