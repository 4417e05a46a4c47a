use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, TryFutureExt, stream};
use narfs_cache::{Cache, FetchError, Profile};
use narfs_config::{Settings, format_size};
use narfs_types::StorePath;
use narfs_unpack::{PlainStore, UnpackError};

use super::progress::Progress;
use super::status::counted;
use crate::flags::{PackageFlags, StoreFlags, parse_store_path};
use crate::open::{self, PrivateDir};
use crate::process::block_on;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to write nix/store in
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// The store paths to write
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path, required_unless_present_any = ["profile", "packages", "flake", "env"])]
    paths: Vec<StorePath>,
    #[command(flatten)]
    packages: PackageFlags,
    /// Write only the paths that the job of this profile read, and not what they refer to
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(mut args: Args) -> Result<()> {
    let settings = args.store.settings()?;
    args.paths.extend(args.packages.store_paths(&settings)?);
    let profile = args.profile.as_deref().map(Profile::read).transpose()?;
    let (nix, private_dir) = (args.to.join("nix"), PrivateDir::for_cache_of(&settings));
    let open = || {
        ensure!(!nix.is_symlink(), "it is a link, which may lead outside {}", args.to.display());
        Ok(PlainStore::open(&nix, settings.cache_options().policy.require_sigs)?)
    };
    let store = open().with_context(|| format!("cannot unpack into {}", nix.display()))?;
    block_on(unpack(&args.paths, profile, store.into(), &settings, &private_dir))
}

async fn unpack(
    roots: &[StorePath],
    profile: Option<Profile>,
    store: Arc<PlainStore>,
    settings: &Settings,
    private_dir: &PrivateDir,
) -> Result<()> {
    let cache = open::cache(settings, private_dir.path())?;
    let paths = match &profile {
        Some(profile) => read_by(profile, roots, &cache).await?,
        None => closure(roots, &cache).await?,
    };
    let (progress, mut written, mut failures) = (Progress::start(&cache), 0, 0);
    paths.iter().for_each(|_| progress.add_path());
    let unpack = async |path| {
        // What the user has cached stays, and so does all in a folder that the user has chosen.
        let keeps_entry = !settings.has_default_cache_dir() || cache.contains(path);
        let is_new = store.unpack(&cache, path, cache.get(path).map_ok(Some)).await?;
        if is_new && !keeps_entry {
            cache.discard(path).await;
        }
        Ok(is_new)
    };
    // While some are being written, as many others are on their way.
    let mut outcomes =
        stream::iter(&paths).map(unpack).buffer_unordered(2 * cache.useful_parallelism());
    while let Some(outcome) = outcomes.next().await {
        match outcome {
            Ok(is_new) => written += u64::from(is_new),
            Err(UnpackError::Fetch(FetchError::Failed { .. })) => failures += 1,
            Err(error) => {
                tracing::error!("{error}");
                failures += 1;
            }
        }
        progress.finish_path();
    }
    progress.clear().await;
    cache.close().await;
    ensure!(
        failures == 0,
        "{failures} of {} paths were not unpacked; another try goes on from here",
        paths.len()
    );
    store.sync()?;
    if profile.is_none() {
        store.note_complete(paths.iter())?;
    }
    store.reset_times()?;
    let (all, downloaded) =
        (counted(paths.len() as u64, "path"), format_size(cache.activity().bytes_downloaded));
    super::print_line(format_args!("unpacked: {all}, new: {written}, downloaded: {downloaded}"))
}

/// The largest paths come first, so that none is left to download alone at the end.
async fn closure(roots: &[StorePath], cache: &Cache) -> Result<Vec<StorePath>> {
    let mut infos = cache.closure(roots).await.map_err(|error| explained(error, cache))?;
    infos.sort_by_key(|info| Reverse(info.nar_size));
    Ok(infos.into_iter().map(|info| info.path).collect())
}

/// A profile of other packages would give an image with none of those that were asked for.
async fn read_by(profile: &Profile, roots: &[StorePath], cache: &Cache) -> Result<Vec<StorePath>> {
    let read = BTreeSet::from_iter(profile.paths().cloned());
    ensure!(!read.is_empty(), "the job of this profile read no store path");
    if !roots.is_empty() && !closure(roots, cache).await?.iter().any(|path| read.contains(path)) {
        bail!("the job of this profile read nothing of these packages; record it again");
    }
    if let count @ 1.. = profile.probed().filter(|path| !read.contains(path)).count() {
        let paths = counted(count as u64, "path");
        tracing::info!(
            "leaving out {paths} that the job only looked into; to have those, record with --listings off"
        );
    }
    Ok(read.into_iter().collect())
}

fn explained(error: FetchError, cache: &Cache) -> anyhow::Error {
    match error {
        FetchError::NotFound(_) => anyhow::anyhow!(cache.explain(&error)),
        error => error.into(),
    }
}
