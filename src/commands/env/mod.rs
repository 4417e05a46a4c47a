//! Printing an environment's variables, for a shell that narfs has not started.

mod hooks;
mod syntax;

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use futures_util::{StreamExt, stream};
use narfs_config::Settings;
use narfs_environments::{Environment, Lock};
use narfs_guard::{Effort, Packages, StandIns, quoted};
use narfs_types::STORE_DIR;

use super::run::{self, Launch};
use super::stand_in::{MARK, NEED_THEIR_FILE};
use crate::exit::Usage;
use crate::flags::{PackageFlags, RunStoreFlags};
use crate::open::{self, PrivateDir};
use crate::process::{self, Role};
use crate::service::StoreLink;
use syntax::Syntax;

const PARALLEL_LISTINGS: usize = 32;

#[derive(Debug, clap::Args)]
#[group(id = "env-command")]
pub struct Args {
    /// The packages, as for -p [default: those of the nearest narfs.lock]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    #[command(flatten)]
    packages: PackageFlags,
    /// The form to print in
    #[arg(long, value_name = "FORM", default_value = "bash")]
    shell: Syntax,
    /// Print the file that gives direnv `use narfs`, and nothing else
    #[arg(long, exclusive = true)]
    print_direnvrc: bool,
    /// Also print the files for direnv to watch
    #[arg(long, hide = true, conflicts_with = "shell")]
    for_direnv: bool,
    #[command(flatten)]
    store: RunStoreFlags,
}

pub fn run(args: Args) -> Result<()> {
    let is_evaluated =
        args.shell != Syntax::Json && !args.for_direnv && process::role() == Role::Command;
    // `eval` succeeds on an empty text, and the script would go on with the host's tools.
    print(args).inspect_err(|_| _ = is_evaluated.then(|| super::print_line("false")))
}

fn print(mut args: Args) -> Result<()> {
    let mut out = std::io::stdout();
    if args.print_direnvrc {
        return Ok(out.write_all(include_bytes!("direnvrc"))?);
    }
    args.packages.packages.splice(..0, args.names);
    args.packages.or_nearest_lock();
    if process::role() != Role::Command {
        return run::start(&run::Flags::of(args.packages, args.store), |_, _| Ok(hooks::job()));
    }
    let mut watch = |file: &Path| match args.for_direnv {
        true => out.write_all(&[b"watch_file ", &quoted(file.as_os_str())[..], b"\n"].concat()),
        false => Ok(()),
    };
    args.packages.files_to_watch().iter().try_for_each(|file| watch(file))?;
    if args.packages.is_empty() {
        watch(Path::new(Lock::FILE_NAME))?;
        bail!(Usage(
            "there is no narfs.lock here or above; name packages, or a file with --env".into()
        ));
    }
    let (settings, mut environment) = (args.store.settings()?, Environment::default());
    args.packages.add_to(&mut environment, &settings, None)?;
    run::fit(&mut environment, false, &settings)?;
    if !environment.hooks().is_empty() {
        hooks::replace_by_their_effect(&mut environment)?;
    }
    // A mount that lacks one of the packages is of no use.
    let mount = StoreLink::in_sight()
        .filter(|it| matches!(it.check(environment.packages().iter()), Ok(None)));
    let is_in_a_run = narfs_sandbox::note_of_this_sandbox().is_some()
        || matches!(mount, Some(StoreLink::Unpacked(_)));
    let launch = Launch {
        settings: settings.overrides(),
        environment,
        mount: mount.as_ref().filter(|_| !is_in_a_run).map(|mount| mount.point().into()),
        ..Launch::default()
    };
    let stand_ins = launch.stand_ins(&settings)?;
    cover_every_command(&stand_ins, &launch.environment, mount.as_ref(), &settings)?;
    // If the cache folder is deleted, PATH must not stay as it is.
    watch(&stand_ins.bin().with_file_name("script"))?;
    let variables = variables(&launch.environment, &stand_ins.bin(), mount.is_some());
    Ok(out.write_all(&args.shell.write(&variables)?)?)
}

/// Fails unless each command of the environment has a stand-in, since it has no guard behind them.
fn cover_every_command(
    stand_ins: &StandIns,
    environment: &Environment,
    mount: Option<&StoreLink>,
    settings: &Settings,
) -> Result<()> {
    for dir in environment.program_dirs().iter().filter(|dir| !dir.starts_with(STORE_DIR)) {
        stand_ins.add(&StandIns::commands_in(dir)?)?;
    }
    let is_recorded = |folder: &String| environment.commands().contains_key(Path::new(folder));
    if stand_ins.unlisted().is_some_and(|folders| folders.iter().all(is_recorded)) {
        return Ok(());
    }
    let effort = |folder: &String| if is_recorded(folder) { Effort::AtHand } else { Effort::Any };
    let list = |folders: &[String]| match mount {
        Some(mount) => folders.iter().map(|it| mount.commands_in(it, effort(it))).collect(),
        None => list_by_cache(folders, effort, settings)
            .unwrap_or_else(|it| vec![Err(format!("{it:#}")); folders.len()]),
    };
    let unlisted = run::add_commands(stand_ins, environment, list)?;
    match unlisted.iter().find(|(folder, _)| !is_recorded(folder)) {
        Some((folder, cause)) => bail!("cannot tell which commands {folder} has: {cause}"),
        None => Ok(()),
    }
}

fn list_by_cache(
    folders: &[String],
    effort: impl Fn(&String) -> Effort,
    settings: &Settings,
) -> Result<Vec<Result<Vec<String>, String>>> {
    let private_dir = PrivateDir::for_cache_of(settings);
    process::block_on(async {
        let cache = open::cache(settings, private_dir.path())?;
        let packages =
            Packages { cache, layers: narfs_sandbox::host_store().into_iter().collect() };
        let lists = stream::iter(folders).map(|it| packages.commands_in(it, effort(it)));
        let lists = lists.buffered(PARALLEL_LISTINGS).collect().await;
        packages.cache.close().await;
        Ok(lists)
    })
}

fn variables(
    environment: &Environment,
    stand_ins: &Path,
    sees_store: bool,
) -> BTreeMap<String, OsString> {
    let mut all = environment.variables(std::env::vars_os().collect(), false, stand_ins);
    let is_in_store = |value: &OsStr| value.to_string_lossy().contains(STORE_DIR);
    let mut variables = BTreeMap::from([(MARK.to_owned(), stand_ins.into())]);
    if sees_store {
        variables.extend(run::host::tls_roots(&all).map(|(name, file)| (name.into(), file.into())));
    }
    for name in environment.variable_names() {
        let Some(mut value) = all.remove(OsStr::new(name)) else { continue };
        if environment.list_names().chain(["MANPATH", "XDG_DATA_DIRS"]).any(|list| list == name) {
            let (mut dirs, mut seen) =
                (Vec::from_iter(std::env::split_paths(&value)), HashSet::new());
            if !sees_store && name == "PATH" && !environment.program_dirs().is_empty() {
                dirs.insert(0, stand_ins.into());
            }
            let is_own = |dir: &PathBuf| {
                environment.program_dirs().contains(dir) && dir.starts_with(STORE_DIR)
            };
            // A shell may take the same environment again and again.
            dirs.retain(|dir| (sees_store || !is_own(dir)) && seen.insert(dir.clone()));
            value = std::env::join_paths(dirs).unwrap_or(value);
        }
        if sees_store || !(NEED_THEIR_FILE.contains(&name) && is_in_store(&value)) {
            variables.insert(name.into(), value);
        }
    }
    variables
}
