use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use narfs_config::format_size;

use crate::service::MountStatus;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that the store is shown in
    mountpoint: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let status = MountStatus::read(&args.mountpoint)?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?);
    }
    let MountStatus { pid, supervisor_pid, cache } = status;
    writeln!(out, "process:  {pid} (supervisor {supervisor_pid})")?;
    writeln!(
        out,
        "fetched:  {} {}, {} downloaded",
        cache.paths_fetched,
        if cache.paths_fetched == 1 { "path" } else { "paths" },
        format_size(cache.bytes_downloaded)
    )?;
    if cache.downloads_saved_by_listings > 0 {
        let (count, bytes) = (cache.downloads_saved_by_listings, cache.bytes_saved_by_listings);
        writeln!(out, "listings: saved {count} downloads, {}", format_size(bytes))?;
    }
    let (used, limit) = (format_size(cache.cache_bytes), format_size(cache.cache_limit));
    writeln!(out, "cache:    {used} of {limit}, {} evictions", cache.evictions)?;
    if cache.sources.is_empty() {
        writeln!(out, "source:   none, offline")?;
    }
    for source in &cache.sources {
        let failure = source.last_error.as_ref().filter(|_| !source.healthy);
        let health = failure.map_or("healthy".into(), |cause| format!("failing: {cause}"));
        writeln!(out, "source:   {} ({} errors) is {health}", source.name, source.errors)?;
    }
    for download in &cache.downloads {
        let (done, total) = (format_size(download.bytes), format_size(download.total));
        writeln!(out, "fetching: {} from {}, {done} of {total}", download.path, download.source)?;
    }
    cache
        .errors
        .iter()
        .try_for_each(|error| writeln!(out, "error:    {} {}", error.time, error.message))?;
    Ok(())
}
