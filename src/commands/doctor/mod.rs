mod listings;
mod mounting;

use std::fmt::Display;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use narfs_config::{Settings, builtin_stores};
use narfs_store_client::{Source, Store};
use narfs_types::{StorePath, StorePathHash};

use crate::commands::print_line;
use crate::commands::run::backend::{Choice, Trial};
use crate::exit::{AlreadyLogged, Usage};
use crate::flags::{RunStoreFlags, parse_store_path};
use crate::process::{self, Role, block_on};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Store paths that the sources have, with which to check for listings [default: cached ones]
    #[arg(value_name = "STOREPATH", value_parser = parse_store_path)]
    paths: Vec<StorePath>,
    #[command(flatten)]
    store: RunStoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    if process::role() == Role::Helper {
        return mounting::probe()
            .or_else(|error| print_line(format_args!("{error:#}")).and(Err(AlreadyLogged.into())));
    }
    let settings = args.store.settings();
    #[allow(unsafe_code, reason = "only this function knows what has run so far")]
    // SAFETY: only flags and settings have been read so far.
    let trial = unsafe { Trial::make() }?;
    let backend = mounting::backend(settings.as_ref().ok(), &trial);
    let fuse = [
        (
            "/dev/fuse".to_owned(),
            narfs_fs::open_device().map(|_| "it can be opened".into()).map_err(Into::into),
        ),
        ("fusermount3".into(), fusermount()),
        ("user namespaces".into(), mounting::namespaces(&trial)),
        ("a trial mount".into(), mounting::try_in_child(&trial)),
    ];
    // Where runs work without FUSE, these only say why they have to.
    let optional =
        if matches!(backend, Ok((Choice::InPlace | Choice::Bound, _))) { fuse.len() } else { 0 };
    let mut findings = Vec::from(fuse);
    findings.extend([
        ("backend".into(), backend.map(|(_, description)| description)),
        ("id-mapped mounts".into(), Ok(mounting::id_mapping().into())),
    ]);
    match settings {
        Ok(settings) => {
            findings.push(("cache folder".into(), cache_folder(&settings)));
            findings
                .extend(block_on(async { Ok(keys_and_sources(&settings, &args.paths).await) })?);
        }
        Err(error) if error.is::<Usage>() => return Err(error),
        Err(error) => findings.push(("configuration".into(), Err(error))),
    }
    // A reader that has gone must not turn a failure into a success.
    let printed =
        findings.iter().enumerate().try_for_each(|(number, (subject, finding))| match finding {
            Ok(fact) => print_line(format_args!("ok    {subject}: {fact}")),
            Err(error) if number < optional => {
                print_line(format_args!("no    {subject}: {error:#}"))
            }
            Err(error) => print_line(format_args!("FAIL  {subject}: {error:#}")),
        });
    let failures = findings[optional..].iter().filter(|(_, finding)| finding.is_err()).count();
    ensure!(failures == 0, "{failures} of {} checks failed", findings.len());
    printed
}

fn fusermount() -> Result<String> {
    match Command::new("fusermount3").arg("--version").output() {
        Ok(output) if output.status.success() => {
            Ok(String::from_utf8_lossy(output.stdout.trim_ascii()).into_owned())
        }
        _ if rustix::process::geteuid().is_root() => {
            Ok("it is missing, and root does not need it".into())
        }
        _ => bail!("it cannot be run, so `narfs mount` needs root; install the package fuse3"),
    }
}

fn cache_folder(settings: &Settings) -> Result<String> {
    let cache = crate::open::without_sources(settings)?;
    if !cache.is_writable() {
        return Ok(format!(
            "{} is read-only, so what it lacks is fetched for each mount anew",
            cache.dir().display()
        ));
    }
    let disk = rustix::fs::statvfs(cache.dir())?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    ensure!(
        free > 0,
        "the disk of {} is full; free some of it, or pass --cache-dir",
        cache.dir().display()
    );
    Ok(format!(
        "{} is writable, with {} free",
        cache.dir().display(),
        narfs_config::format_size(free)
    ))
}

async fn keys_and_sources(
    settings: &Settings,
    paths: &[StorePath],
) -> Vec<(String, Result<String>)> {
    let sources = match settings.store(&builtin_stores()) {
        Ok(store) => store.map(Store::sources).unwrap_or_default(),
        Err(error) => return vec![("configuration".into(), Err(error.into()))],
    };
    let untrusted = sources.iter().find(|source| !source.is_trusted()).map(|source| source.name());
    let samples = listings::samples(settings, paths);
    let answers = sources.iter().map(async |source| {
        let mut finding = probe(&**source).await;
        if let Ok(fact) = &mut finding {
            let mode = settings.cache_options().listings;
            *fact += &format!("; {}", listings::describe(&**source, mode, &samples).await);
        }
        (format!("source {}", source.name()), finding)
    });
    [("keys".to_owned(), keys(settings, untrusted))]
        .into_iter()
        .chain(join_all(answers).await)
        .collect()
}

fn keys(settings: &Settings, untrusted_source: Option<impl Display>) -> Result<String> {
    let policy = settings.cache_options().policy;
    let names: Vec<_> = policy.keys.iter().map(|key| key.name()).collect();
    match untrusted_source {
        _ if !policy.require_sigs => Ok("signatures are not checked".into()),
        Some(source) if names.is_empty() => {
            bail!("none is trusted, and {source} needs one; pass --trusted-public-key")
        }
        _ if names.is_empty() => Ok("none is needed".into()),
        _ => Ok(format!("trusting {}", names.join(", "))),
    }
}

/// Asks a source for a path that cannot exist. The answer "absent" shows that the source is
/// reachable, accepts our credentials and is a store.
async fn probe(source: &dyn Source) -> Result<String> {
    let start = std::time::Instant::now();
    let offer = source.offer(StorePathHash::from_digest(&[0; 20])).await;
    offer.context("check its URL and credentials, and that it is running")?;
    let answer = format!("it answered in {} ms", start.elapsed().as_millis());
    Ok(match source.binary_cache() {
        Some(cache) if cache.is_blank().await? => {
            format!("{answer}, but has no nix-cache-info, so it is empty or the URL is wrong")
        }
        _ => answer,
    })
}
