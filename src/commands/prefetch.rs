use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use narfs_cache::{Cache, FetchError, Profile};
use narfs_config::{Settings, format_size};
use narfs_types::StorePath;

use super::progress::Progress;
use crate::flags::{PackageFlags, StoreFlags, parse_store_path};
use crate::open;
use crate::process::block_on;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store paths to fetch
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path, required_unless_present_any = ["profile", "packages", "flake", "env"])]
    paths: Vec<StorePath>,
    #[command(flatten)]
    packages: PackageFlags,
    /// Also fetch all that they refer to
    #[arg(long)]
    closure: bool,
    /// Fetch what this profile lists
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(mut args: Args) -> Result<()> {
    let settings = args.store.settings()?;
    args.paths.extend(args.packages.store_paths(&settings)?);
    block_on(prefetch(args, &settings))
}

async fn prefetch(args: Args, settings: &Settings) -> Result<()> {
    let cache = open::writable(open::cache(settings, None)?)?;
    let profile = args.profile.as_deref().map(Profile::read).transpose()?.unwrap_or_default();
    let mut failures = 0;
    let mut paths = Vec::from_iter(BTreeSet::from_iter(args.paths));
    let mut profiled = Vec::new();
    let _reserved = cache.reserve(profile.paths());
    let replayed = cache.replay(&profile, |path, fetched| match fetched {
        Ok(()) => profiled.push(path.clone()),
        Err(FetchError::NotFound(_)) => {
            tracing::warn!("the profile is stale: no configured store has {path}")
        }
        Err(FetchError::Failed { .. }) => failures += 1,
    });
    replayed.await;
    if args.closure {
        let mut infos = Vec::new();
        paths.append(&mut profiled);
        cache
            .walk_closure(&paths, |found| {
                found.map_or_else(|it| failures += count_failure(&it), |it| infos.push(it))
            })
            .await;
        // The largest paths start first, so that none is left to download alone at the end.
        infos.sort_by_key(|info| Reverse(info.nar_size));
        paths = infos.into_iter().map(|info| info.path).collect();
    }
    fetch_all(&cache, &paths, &profiled, failures).await
}

/// Fetches in parallel, and fails unless all of `paths` and `earlier` end up in the cache.
pub async fn fetch_all(
    cache: &Cache,
    paths: &[StorePath],
    earlier: &[StorePath],
    mut failures: usize,
) -> Result<()> {
    // Its later paths would otherwise evict its earlier ones before those that a mount holds.
    let (_reserved, progress) =
        (cache.reserve(paths.iter().chain(earlier)), Progress::start(cache));
    paths.iter().for_each(|_| progress.add_path());
    let mut fetches = stream::iter(paths)
        .map(|path| cache.get(path))
        .buffer_unordered(cache.useful_parallelism());
    while let Some(fetched) = fetches.next().await {
        failures += fetched.as_ref().map_or_else(count_failure, |_| 0);
        progress.finish_path();
    }
    progress.clear().await;
    cache.close().await;
    ensure!(failures == 0, "{failures} of the paths could not be fetched");
    let paths = BTreeSet::from_iter(paths.iter().chain(earlier));
    let missing = paths.iter().filter(|path| !cache.contains(path)).count();
    ensure!(
        missing == 0,
        "{missing} of {} paths do not fit in the cache folder; raise --cache-size",
        paths.len()
    );
    let status = cache.status();
    let downloaded = format_size(status.bytes_downloaded);
    super::print_line(format_args!(
        "cached: {}, fetched: {}, downloaded: {downloaded}",
        paths.len(),
        status.paths_fetched
    ))
}

/// Counts one failure. An absent path is logged here, since the cache logs only the other errors.
fn count_failure(error: &FetchError) -> usize {
    if let FetchError::NotFound(_) = error {
        tracing::error!("{error}");
    }
    1
}
