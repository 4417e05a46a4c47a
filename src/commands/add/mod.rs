mod references;

use std::collections::BTreeSet;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_server::Uploader;
use narfs_types::{CAMethod, CAMethodWithAlgo, HashAlgo};
use tokio::io::BufReader;
use tokio_util::io::SyncIoBridge;

use self::references::Scanner;
use super::print_line;
use crate::flags::StoreFlags;
use crate::open;

const BUFFER_LEN: usize = 256 << 10;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The file or folder to add
    file: PathBuf,
    /// Record the store paths that it names as its references, so that they are part of its closure
    #[arg(long)]
    scan_references: bool,
    #[command(flatten)]
    store: StoreFlags,
}

pub async fn run(args: Args) -> Result<()> {
    let cache = open::cache(&args.store.settings()?, None)?;
    let uploader = Uploader::new(cache.clone())?;
    // As in Nix, a symlink is not followed, and a trailing slash is ignored.
    let file: PathBuf = std::path::absolute(&args.file)?.components().collect();
    let file = if file.file_name().is_some() { file } else { file.canonicalize()? };
    let name = file
        .file_name()
        .context("the root folder has no name to add it under")?
        .to_string_lossy()
        .into_owned();
    let mut references = BTreeSet::new();
    if args.scan_references {
        // The references are part of the store path's name, and so must be known first.
        let named = narfs_nar::pack(&file, Scanner::new(std::io::sink()))?.into_found();
        references = references::resolve(&cache, named).await?;
    }
    let (input, output) = tokio::io::duplex(BUFFER_LEN);
    let packed = tokio::task::spawn_blocking(move || {
        let output = BufWriter::with_capacity(BUFFER_LEN, SyncIoBridge::new(output));
        let mut scanner = narfs_nar::pack(&file, Scanner::new(output))?;
        scanner.flush()?;
        anyhow::Ok(scanner.into_found())
    });
    let kind = CAMethodWithAlgo::new(CAMethod::Nar, HashAlgo::Sha256)?;
    let mut input = BufReader::with_capacity(BUFFER_LEN, input);
    match uploader.add_content(&name, kind, references, &mut input).await {
        Ok(info) => {
            if !args.scan_references {
                references::warn_of_unrecorded(&name, &packed.await??);
            }
            print_line(info.path)
        }
        // A NAR that ends early means that packing failed, and that is the cause to show.
        Err(narfs_server::UploadError::Io(error))
            if error.kind() == std::io::ErrorKind::UnexpectedEof =>
        {
            packed.await?.and(Err(error.into()))
        }
        Err(error) => Err(error.into()),
    }
}
