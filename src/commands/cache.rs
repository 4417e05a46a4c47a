use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};
use std::io::{self, Write};

use anyhow::{Result, ensure};
use narfs_cache::Cache;
use narfs_cache_server::OwnFolder;
use narfs_config::{Settings, format_size};
use narfs_types::StorePath;
use serde_json::json;

use super::{prefetch, print_line};
use crate::flags::{PackageFlags, StoreFlags, parse_store_path};
use crate::help::example;
use crate::open;
use crate::process::block_on;

const LARGEST_SHOWN: usize = 20;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show the size of the cache folder, its pins and its largest entries
    #[command(after_help = example("cache info --json"))]
    Info {
        /// Print JSON, with every path
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        store: StoreFlags,
    },
    /// Evict entries until the cache folder is within its size limit, and remove unfinished downloads
    #[command(after_help = example("cache gc --all"))]
    Gc {
        /// Evict everything that is not pinned
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        store: StoreFlags,
    },
    /// Check every entry against its hash and drop the damaged ones; exits 1 if there were any
    #[command(after_help = example("cache verify"))]
    Verify(StoreFlags),
    /// Fetch closures, and keep them from eviction
    #[command(after_help = example("cache pin --env narfs.lock"))]
    Pin(Roots),
    /// Let closures be evicted again
    #[command(after_help = example("cache unpin --env narfs.lock"))]
    Unpin(Roots),
}

#[derive(Debug, clap::Args)]
pub struct Roots {
    /// The store paths whose closures to pin or unpin
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path, required_unless_present_any = ["packages", "flake", "env"])]
    paths: Vec<StorePath>,
    #[command(flatten)]
    packages: PackageFlags,
    #[command(flatten)]
    store: StoreFlags,
}

impl Roots {
    fn resolve(self) -> Result<(Vec<StorePath>, Settings)> {
        let settings = self.store.settings()?;
        Ok(([self.paths, self.packages.store_paths(&settings)?].concat(), settings))
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Info { json, store } => info(&open::as_it_is(&store.settings()?)?, json),
        Command::Gc { all, store } => {
            let cache = open::writable(offline(&store)?)?;
            let (limit, converted) = (cache.options().size_limit, converted_in(&cache));
            let (before, left) = (converted.size()?, converted.shrink(all)?);
            let (count, bytes) = cache.shrink_to(if all { 0 } else { limit - left })?;
            let bytes = bytes + before.saturating_sub(left);
            print_line(format_args!("evicted: {count}, freed: {}", format_size(bytes)))
        }
        Command::Verify(store) => verify(&offline(&store)?),
        Command::Pin(roots) => {
            let (roots, settings) = roots.resolve()?;
            block_on(pin(&roots, &settings))
        }
        Command::Unpin(roots) => {
            let (roots, settings) = roots.resolve()?;
            let cache = open::writable(open::without_sources(&settings)?)?;
            roots.iter().try_for_each(|root| {
                ensure!(
                    cache.unpin(root)?,
                    "{root} is not pinned; `narfs cache info` shows what is"
                );
                Ok(())
            })
        }
    }
}

fn converted_in(cache: &Cache) -> OwnFolder {
    OwnFolder::new(cache.dir(), cache.options().size_limit)
}

fn offline(store: &StoreFlags) -> Result<Cache> {
    open::without_sources(&store.settings()?)
}

fn info(cache: &Cache, as_json: bool) -> Result<()> {
    let (mut entries, pins) = (cache.entries()?, cache.pins()?);
    entries.sort_by_key(|entry| Reverse(entry.disk_bytes));
    let pinned: HashSet<_> = pins.iter().flatten().collect();
    let roots: Vec<_> = pins.iter().filter_map(|closure| closure.first()).collect();
    let (used, limit) =
        (entries.iter().map(|entry| entry.disk_bytes).sum::<u64>(), cache.options().size_limit);
    let is_pinned = |entry: &narfs_cache::Listed| pinned.contains(&entry.summary.info.path);
    let pinned_bytes =
        entries.iter().filter(|entry| is_pinned(entry)).map(|entry| entry.disk_bytes).sum::<u64>();
    let converted = converted_in(cache).size()?;
    if as_json {
        let paths = entries.iter().map(|entry| {
            let last_used = humantime::format_rfc3339_seconds(entry.used_at.max(std::time::UNIX_EPOCH)).to_string();
            json!({
                "path": entry.summary.info.path, "bytes": entry.disk_bytes, "nar_size": entry.summary.info.nar_size,
                "source": entry.summary.source, "pinned": is_pinned(entry), "partial": entry.summary.is_partial(), "last_used": last_used,
            })
        });
        return print_line(serde_json::to_string_pretty(&json!({
            "dir": cache.dir().to_string_lossy(), "cache_bytes": used, "cache_limit": limit,
            "pinned_bytes": pinned_bytes, "converted_bytes": converted, "pins": roots, "paths": paths.collect::<Vec<_>>(),
        }))?);
    }
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "folder: {}{}",
        cache.dir().display(),
        if open::is_read_only(cache.dir()) { " (read-only)" } else { "" }
    )?;
    writeln!(out, "paths:  {}", entries.len())?;
    writeln!(
        out,
        "size:   {} of {}, {} pinned",
        format_size(used),
        format_size(limit),
        format_size(pinned_bytes)
    )?;
    if converted > 0 {
        writeln!(
            out,
            "served: {} more, which `serve --http` has converted",
            format_size(converted)
        )?;
    }
    roots.iter().try_for_each(|root| writeln!(out, "pinned: {root}"))?;
    for entry in entries.iter().take(LARGEST_SHOWN) {
        let notes = [(is_pinned(entry), " (pinned)"), (entry.summary.is_partial(), " (partial)")];
        let note: String =
            notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect();
        writeln!(out, "{:>11}  {}{note}", format_size(entry.disk_bytes), entry.summary.info.path)?;
    }
    if let Some(rest @ [_, ..]) = entries.get(LARGEST_SHOWN..) {
        let bytes = format_size(rest.iter().map(|entry| entry.disk_bytes).sum());
        writeln!(out, "{bytes:>11}  in {} more; --json lists them all", rest.len())?;
    }
    Ok(())
}

fn verify(cache: &Cache) -> Result<()> {
    let (mut checked, mut damaged) = (0, Vec::new());
    cache.verify(|name, damage| {
        checked += 1;
        damaged.extend(damage.map(|error| format!("damaged: {name}: {error}")));
    })?;
    // A reader that has gone must not turn the failure into a success.
    let totals = format!("checked: {checked}, damaged: {}", damaged.len());
    let printed = damaged.iter().chain([&totals]).try_for_each(print_line);
    let outcome = if cache.is_writable() {
        "were dropped, and are fetched again when needed"
    } else {
        "stay, since the folder is read-only"
    };
    ensure!(damaged.is_empty(), "the damaged entries {outcome}");
    printed
}

async fn pin(roots: &[StorePath], settings: &Settings) -> Result<()> {
    let cache = open::writable(open::cache(settings, None)?)?;
    let mut all = BTreeSet::new();
    for root in roots {
        let closure: Vec<_> = cache
            .closure(std::slice::from_ref(root))
            .await?
            .into_iter()
            .map(|info| info.path)
            .collect();
        // The pin comes before the fetch, whose later paths could otherwise evict its earlier ones.
        cache.pin(root, &closure)?;
        all.extend(closure);
    }
    prefetch::fetch_all(&cache, &Vec::from_iter(all), &[], 0).await
}
