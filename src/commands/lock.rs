use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use narfs_config::Settings;
use narfs_environments::internal::without_version;
use narfs_environments::{Lock, SYSTEMS, current_system};
use narfs_types::StorePath;

use super::print_line;
use crate::exit::Usage;
use crate::flags::StoreFlags;
use crate::output::write_whole;
use crate::packages::Reader;
use crate::packages::flakes::{self, Evaluated};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The packages, as for -p, in the order of PATH [default: those of the file, which are updated]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// The development shell of this flake (repeatable)
    ///
    /// REF#NAME selects another shell, or a package.
    #[arg(long, value_name = "REF")]
    flake: Vec<String>,
    /// Keep the file's other packages as they are
    #[arg(long)]
    add: bool,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = Lock::FILE_NAME)]
    output: PathBuf,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let (settings, file) = (args.store.settings()?, &args.output);
    let has_contents = file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
    let earlier = has_contents.then(|| Lock::read(file)).transpose().with_context(|| {
        format!(
            "{} is no lock file that narfs can update; remove it, or pass --output",
            file.display()
        )
    })?;
    let earlier = earlier.unwrap_or_default();
    let mut names = Vec::from_iter(
        args.names.iter().cloned().chain(args.flake.iter().map(|it| flakes::name_of(it))),
    );
    if names.is_empty() && !args.add {
        names.extend(earlier.names().map(Into::into));
    }
    if names.is_empty() {
        bail!(Usage(format!("name the packages for {}", file.display())));
    }
    let mut lock = if args.add { earlier.clone() } else { Lock::default() };
    // A new version takes the place of a package's only one, since it would be hidden behind that.
    for name in names.iter().filter(|name| !flakes::is_flake(name)) {
        let is_same = |old: &&str| without_version(old) == without_version(name);
        let others = Vec::from_iter(lock.names().filter(is_same).map(String::from));
        if let [only] = &others[..]
            && !names.contains(only)
        {
            lock.rename(only, name);
        }
    }
    add_all(&mut lock, &names, &settings)?;
    let changes = lock.changes_since(&earlier, &current_system());
    lock.keep_other_systems(earlier);
    write_whole(file, |out| Ok(out.write_all(lock.to_string().as_bytes())?))?;
    // The lock itself may be what goes to stdout.
    changes.iter().for_each(|change| eprintln!("{change}"));
    if !args.add && changes.iter().any(|change| change.is_removal()) {
        eprintln!("narfs: to keep the other packages, use --add");
    }
    let flag =
        if file == Lock::FILE_NAME { String::new() } else { format!(" --env {}", file.display()) };
    print_line(format_args!("wrote {}; `narfs shell{flag}` uses it", file.display()))
}

fn add_all(lock: &mut Lock, names: &[String], settings: &Settings) -> Result<()> {
    let own_system = current_system();
    if names.iter().any(|name| flakes::is_flake(name)) {
        flakes::prepare(settings)?;
    }
    let reader = Reader::new(settings, &own_system, None);
    for name in names {
        let environment = match flakes::is_flake(name)
            .then(|| flakes::evaluate(name, settings))
            .transpose()?
        {
            Some(Evaluated::Shell { path, .. }) => {
                eprintln!("narfs: for others to use {name}, run `narfs publish --to URL {path}`");
                lock.insert_shell(name, &own_system, path);
                continue;
            }
            Some(package) => reader.flake(&package)?,
            None => reader.name(name)?,
        };
        add(lock, name, &own_system, environment, &reader)?;
    }
    let has_others = settings.package_index().contains("{system}");
    for system in SYSTEMS.into_iter().filter(|system| has_others && *system != own_system) {
        let reader = Reader::new(settings, system, None);
        // Only the indexes know of other systems.
        for name in
            names.iter().filter(|it| !flakes::is_flake(it) && it.parse::<StorePath>().is_err())
        {
            if let Err(error) =
                reader.name(name).and_then(|it| add(lock, name, system, it, &reader))
            {
                tracing::warn!("not locking {name} for {system}: {error:#}");
            }
        }
    }
    Ok(())
}

fn add(
    lock: &mut Lock,
    name: &str,
    system: &str,
    mut environment: narfs_environments::Environment,
    reader: &Reader<'_>,
) -> Result<()> {
    if let Some(cause) = reader.complete(&mut environment).with_context(|| name.to_owned())? {
        tracing::warn!("locking {name} without the packages that it may propagate: {cause}");
    }
    lock.insert_environment(name, system, &environment);
    Ok(())
}
