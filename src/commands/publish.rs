use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use narfs_config::{Settings, builtin_stores, redact};
use narfs_publish::OverlayStore;
use narfs_store_client::BinaryCache;
use narfs_types::{SecretKey, StorePath};

use super::print_line;
use super::progress::Progress;
use crate::exit::Usage;
use crate::flags::{PackageFlags, StoreFlags, parse_store_path};
use crate::open::{self, PrivateDir};
use crate::process::block_on;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file:// or s3:// cache to write, or its name in the configuration file
    #[arg(long, value_name = "URL")]
    to: String,
    /// The store paths whose closure to publish
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path, required_unless_present_any = ["overlay", "packages", "flake", "env"])]
    paths: Vec<StorePath>,
    #[command(flatten)]
    packages: PackageFlags,
    /// Publish what `narfs run --overlay DIR` has built, and those references that the target lacks
    #[arg(long, value_name = "DIR")]
    overlay: Option<PathBuf>,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(mut args: Args) -> Result<()> {
    let settings = args.store.settings()?;
    let remedy = "publishing needs --secret-key FILE; \
                  `narfs key generate NAME --secret FILE --public FILE.pub` makes a key";
    let sources = settings.other_store(&builtin_stores(), &args.to)?.sources();
    let in_url = sources.first().and_then(|source| source.writer()?.secret_key().cloned());
    let key = settings.cache_options().secret_key.or(in_url).ok_or_else(|| Usage(remedy.into()))?;
    let target = match &sources[..] {
        [only] => only.binary_cache(),
        _ => None,
    };
    let target = target
        .ok_or_else(|| Usage(format!("--to {} is no file:// or s3:// cache", redact(&args.to))))?;
    args.paths.extend(args.packages.store_paths(&settings)?);
    block_on(publish(args, &settings, target, &key))
}

async fn publish(
    args: Args,
    settings: &Settings,
    target: &BinaryCache,
    key: &SecretKey,
) -> Result<()> {
    let private_dir = PrivateDir::for_cache_of(settings);
    let (cache, roots) = match &args.overlay {
        None => (open::cache(settings, private_dir.path())?, args.paths),
        Some(dir) => {
            let overlay = OverlayStore::open(dir)?;
            let roots = if args.paths.is_empty() { overlay.outputs() } else { args.paths };
            ensure!(!roots.is_empty(), "nothing was built in {}", dir.display());
            (open::cache_behind(Arc::new(overlay), settings, private_dir.path())?, roots)
        }
    };
    let mut closure = cache.closure(&roots).await?;
    let count = closure.len();
    if args.overlay.is_some() {
        closure = narfs_publish::lacking(target, closure).await?;
    }

    let progress = Progress::start(&cache);
    closure.iter().for_each(|_| progress.add_path());
    let written =
        narfs_publish::publish(&cache, target, key, &closure, || progress.finish_path()).await;
    progress.clear().await;
    cache.close().await;
    let written = written?;
    print_line(format_args!("published: {written}, there already: {}", count - written))
}
