use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use narfs_cache::Status;
use narfs_config::format_size;
use narfs_types::STORE_DIR;

use crate::service::{MountStatus, StoreLink, shared};

const FETCHES_SHOWN: usize = 5;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that narfs is mounted on [default: this run's mount, or else those of your runs]
    mountpoint: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let (all, mut out) = (read(args.mountpoint.as_deref())?, io::stdout().lock());
    if args.json {
        // Scripts read the errors of a failing mount this way, so the failure is only a field here.
        return all
            .iter()
            .try_for_each(|it| Ok(writeln!(out, "{}", serde_json::to_string_pretty(it)?)?));
    }
    let printed = all.iter().enumerate().try_for_each(|(number, status)| {
        out.write_all(if number > 0 { b"\n" } else { b"" })
            .and_then(|()| write_status(&mut out, status))
    });
    ensure!(
        !all.iter().any(|status| status.all_sources_failing),
        "every source is failing, so only what is cached is served"
    );
    Ok(printed?)
}

fn read(mountpoint: Option<&Path>) -> Result<Vec<MountStatus>> {
    if let Some(link) = StoreLink::to_own_server().filter(|_| mountpoint.is_none()) {
        return Ok(vec![link.status()?]);
    }
    let of_this_run =
        narfs_sandbox::note_of_this_sandbox().map(|_| narfs_sandbox::lazy_store_of_this_sandbox());
    if let Some(point) = mountpoint.or(of_this_run) {
        return Ok(vec![MountStatus::read_in_time(point)??]);
    }
    let mut all = shared::status_of_each_mount()?;
    if let Ok(point) = narfs_fs::find_mount(Path::new(STORE_DIR)) {
        all.insert(0, MountStatus::read_in_time(&point)??);
    }
    ensure!(!all.is_empty(), "your runs have no mount at the moment; name the folder of any other");
    Ok(all)
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Writes what was saved, and what cost the most.
pub fn write_costs(out: &mut impl Write, status: &Status) -> io::Result<()> {
    if status.downloads_saved_by_listings > 0 {
        let downloads = counted(status.downloads_saved_by_listings, "download");
        writeln!(
            out,
            "listings: saved {downloads}, {}",
            format_size(status.bytes_saved_by_listings)
        )?;
    }
    if status.bytes_saved_by_reuse > 0 {
        writeln!(out, "rebuilds: saved {} by reuse", format_size(status.bytes_saved_by_reuse))?;
    }
    if status.bytes_guessed > 0 {
        let [all, unread] = [status.bytes_guessed, status.bytes_guessed_unread].map(format_size);
        writeln!(out, "guesses:  fetched {all} ahead of need, of which {unread} is unread")?;
    }
    for fetch in status.costliest_fetches.iter().take(FETCHES_SHOWN) {
        let cause = match (&fetch.program, &fetch.file) {
            (Some(program), Some(file)) => {
                let file = if file == "/" { "it" } else { file };
                format!("{program} waited {:.2} s for {file}", fetch.waiting_seconds)
            }
            _ => "fetched ahead of need".into(),
        };
        writeln!(out, "costly:   {} of {}; {cause}", format_size(fetch.bytes), fetch.path.name())?;
    }
    Ok(())
}

fn write_status(out: &mut impl Write, status: &MountStatus) -> io::Result<()> {
    let MountStatus { pid, supervisor_pid, worker_restarts, cache, .. } = status;
    writeln!(out, "process:  {pid} (supervisor {supervisor_pid}), {worker_restarts} restarts")?;
    writeln!(
        out,
        "fetched:  {}, {} downloaded",
        counted(cache.paths_fetched, "path"),
        format_size(cache.bytes_downloaded)
    )?;
    writeln!(out, "waited:   {:.2} s", cache.waiting_seconds)?;
    write_costs(out, cache)?;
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
