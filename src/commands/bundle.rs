use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_cache::Profile;
use narfs_config::format_size;

use super::print_line;
use super::progress::Progress;
use crate::flags::StoreFlags;
use crate::open::{self, PrivateDir};
use crate::output::write_whole;
use crate::process::block_on;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The profile that --record wrote
    #[arg(long, value_name = "FILE")]
    profile: PathBuf,
    /// The bundle to write; sign it with --secret-key if it will be used from a URL
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (settings, profile) = (args.store.settings()?, Profile::read(&args.profile)?);
    let private_dir = PrivateDir::for_cache_of(&settings);
    let size = write_whole(&args.output, |output| {
        block_on(async {
            let cache = open::cache(&settings, private_dir.path())?;
            let progress = Progress::start(&cache);
            let written = cache.write_bundle(&profile, output).await;
            progress.clear().await;
            cache.close().await;
            written.context("no bundle was written")
        })
    })?;
    print_line(format_args!("bundled: {} paths, {}", size.paths, format_size(size.bytes)))
}
