use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_environments::{Lock, PackageIndex, SYSTEMS, current_system};

use super::print_line;
use crate::flags::{StoreFlags, package_index};
use crate::output::write_whole;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The packages, each by its attribute or one of its commands, in the order of PATH
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = Lock::FILE_NAME)]
    output: PathBuf,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (settings, own_system, file) = (args.store.settings()?, current_system(), &args.output);
    let has_contents = file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
    let earlier = has_contents.then(|| Lock::read(file)).transpose().with_context(|| {
        format!(
            "{} is no lock file that narfs can update; remove it, or pass --output",
            file.display()
        )
    })?;
    let (mut lock, index) = (Lock::default(), package_index(&settings, &own_system)?);
    for name in &args.names {
        add(&mut lock, name, &own_system, &index)?;
    }
    let has_others = settings.package_index().contains("{system}");
    for system in SYSTEMS.into_iter().filter(|system| has_others && *system != own_system) {
        let index = package_index(&settings, system);
        let Ok(index) = index.inspect_err(|it| tracing::warn!("not locking for {system}: {it:#}"))
        else {
            continue;
        };
        for name in &args.names {
            if let Err(error) = add(&mut lock, name, system, &index) {
                tracing::warn!("not locking {name} for {system}: {error}");
            }
        }
    }
    lock.keep_other_systems(earlier.unwrap_or_default());
    write_whole(file, |out| Ok(out.write_all(lock.to_string().as_bytes())?))?;
    let flag =
        if file == Lock::FILE_NAME { String::new() } else { format!(" --env {}", file.display()) };
    print_line(format_args!("wrote {}; `narfs shell{flag}` uses it", file.display()))
}

fn add(lock: &mut Lock, name: &str, system: &str, index: &PackageIndex) -> Result<()> {
    let package = index.find(name)?;
    lock.insert(name, system, index.paths_of(package));
    lock.record_commands(name, system, package.commands().map(Into::into).collect());
    Ok(())
}
