use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_cache::Profile;
use narfs_config::{builtin_stores, format_size};

use super::print_line;
use super::progress::Progress;
use crate::exit::Usage;
use crate::flags::StoreFlags;
use crate::open::{self, PrivateDir};
use crate::output::write_whole;
use crate::process::block_on;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The profile that --record wrote
    #[arg(long, value_name = "FILE")]
    profile: PathBuf,
    /// The file or s3:// URL to write; a bundle that will be used from a URL needs --secret-key
    #[arg(long, value_name = "FILE|URL")]
    output: PathBuf,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (settings, profile) = (args.store.settings()?, Profile::read(&args.profile)?);
    let private_dir = PrivateDir::for_cache_of(&settings);
    let write = async |output: &mut dyn Write| {
        let cache = open::cache(&settings, private_dir.path())?;
        let progress = Progress::start(&cache);
        let written = cache.write_bundle(&profile, output).await;
        progress.clear().await;
        cache.close().await;
        written.context("no bundle was written")
    };
    let size = match args.output.to_str().filter(|it| it.contains("://")) {
        None => write_whole(&args.output, |output| block_on(write(output)))?,
        Some(_) if settings.cache_options().secret_key.is_none() => {
            let reason = "a bundle at a URL is used only if it is signed; pass --secret-key FILE";
            return Err(Usage(reason.into()).into());
        }
        Some(url) => block_on(async {
            let target = settings.remote_file(&builtin_stores(), url).context("--output")?;
            let failed = || format!("cannot write {target}");
            let mut staged = target.stage().with_context(failed)?;
            let size = write(&mut staged).await?;
            target.put(staged).await.map(|()| size).with_context(failed)
        })?,
    };
    print_line(format_args!("bundled: {} paths, {}", size.paths, format_size(size.bytes)))
}
