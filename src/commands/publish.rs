use anyhow::Result;
use narfs_config::{builtin_stores, redact};
use narfs_types::StorePath;

use super::print_line;
use super::progress::Progress;
use crate::exit::Usage;
use crate::flags::{StoreFlags, parse_store_path};
use crate::open::{self, PrivateDir};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file:// or s3:// cache to write, or its name in the configuration file
    #[arg(long, value_name = "URL")]
    to: String,
    /// The store paths whose closure to publish
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path, required = true)]
    paths: Vec<StorePath>,
    #[command(flatten)]
    store: StoreFlags,
}

pub async fn run(args: Args) -> Result<()> {
    let settings = args.store.settings()?;
    let remedy = "publishing needs --secret-key FILE; \
                  `nix-store --generate-binary-cache-key NAME FILE FILE.pub` makes a key";
    let key = settings.cache_options().secret_key.ok_or_else(|| Usage(remedy.into()))?;
    let sources = settings.other_store(&builtin_stores(), &args.to)?.sources();
    let target = match &sources[..] {
        [only] => only.binary_cache(),
        _ => None,
    };
    let target = target
        .ok_or_else(|| Usage(format!("--to {} is no file:// or s3:// cache", redact(&args.to))))?;
    let private_dir = PrivateDir::for_cache_of(&settings)?;
    let cache = open::cache(&settings, private_dir.path())?;
    let closure = cache.closure(&args.paths).await?;

    let progress = Progress::start(&cache);
    closure.iter().for_each(|_| progress.add_path());
    let written =
        narfs_publish::publish(&cache, target, &key, &closure, || progress.finish_path()).await;
    progress.clear().await;
    cache.close().await;
    let written = written?;
    print_line(format_args!("published: {written}, there already: {}", closure.len() - written))
}
