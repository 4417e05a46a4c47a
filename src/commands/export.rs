use std::io::IsTerminal;

use anyhow::Result;
use narfs_protocol::streams::{ExportTrailer, ExportWriter};
use narfs_types::StorePath;
use tokio_util::io::StreamReader;

use crate::exit::Usage;
use crate::flags::{StoreFlags, parse_store_path};
use crate::open::{self, PrivateDir};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The store paths to write; what they refer to is not added
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path, required = true)]
    paths: Vec<StorePath>,
    #[command(flatten)]
    store: StoreFlags,
}

pub async fn run(args: Args) -> Result<()> {
    if std::io::stdout().is_terminal() {
        return Err(Usage("an export is binary; redirect it to a file or a pipe".into()).into());
    }
    let settings = args.store.settings()?;
    let private_dir = PrivateDir::for_cache_of(&settings);
    let cache = open::cache(&settings, private_dir.path())?;
    let ordered = cache.in_order(&args.paths).await?;
    let mut stream = ExportWriter::new(tokio::io::stdout());
    for info in ordered {
        let entry = cache.get(&info.path).await?;
        let trailer = ExportTrailer::from(entry.info());
        stream.add(StreamReader::new(cache.nar(entry)), &trailer).await?;
    }
    stream.finish().await?;
    cache.close().await;
    Ok(())
}
