//! This process becomes the command, so that its id, signals, terminal and exit code are the
//! command's own. A supervisor outside the namespace serves the store until the namespace is gone.
//! Without FUSE, a copy of this process becomes the command, as [`service::unpacking`] describes.

pub mod backend;
mod command;
mod guard;
mod hint;
pub mod host;
mod plan;
mod store;
mod summary;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use narfs_cache::Profile;
use narfs_config::Settings;
use narfs_environments::Environment;
use narfs_types::StorePath;
use rustix::process::{PidfdFlags, getpid, pidfd_open};

pub use command::{BUILD_DIR_VARIABLES, Job};
use guard::Guard;
pub use guard::{Launch, add_commands, fit};
use plan::Plan;
use store::Provider;

use crate::flags::{PackageFlags, ProfileFlags, RunStoreFlags, parse_store_path};
use crate::process::{self, Role};
use crate::service::{self, Services, WaitDisplay};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, help_heading = None)]
    command: Vec<OsString>,
}

// The flags of `run`, `shell` and `x`.
#[derive(Debug, Default, clap::Args)]
pub struct Flags {
    #[command(flatten)]
    pub packages: PackageFlags,
    /// Put this store path's bin on PATH (repeatable)
    #[arg(long = "path", value_name = "STOREPATH", value_parser = parse_store_path)]
    pub paths: Vec<StorePath>,
    /// Start from an almost empty environment, with only the packages on PATH
    #[arg(long)]
    pure: bool,
    /// Make the store writable for Nix, and keep what is built in this folder
    #[arg(long, value_name = "DIR", hide_short_help = true)]
    overlay: Option<PathBuf>,
    /// Use this running mount; its sources and settings apply, even with --offline
    #[arg(long, value_name = "MOUNTPOINT", conflicts_with_all = ["overlay", "record", "profile", "bundle", "log_file", "stores", "trusted_public_keys", "no_check_sigs", "listings"], hide_short_help = true)]
    mount: Option<PathBuf>,
    /// Say at the end what was fetched, and for which program and file
    #[arg(long)]
    summary: bool,
    /// Append narfs's log to this file, and keep it out of the command's stderr
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    log_file: Option<PathBuf>,
    #[command(flatten)]
    profiles: ProfileFlags,
    #[command(flatten)]
    store: RunStoreFlags,
    /// The environment that another process has put together, which comes after all others.
    #[arg(skip)]
    passed_on: Environment,
}

impl Flags {
    pub fn of(packages: PackageFlags, store: RunStoreFlags) -> Self {
        Self { packages, store, ..Self::default() }
    }

    fn services(&self) -> Services {
        Services {
            profiles: self.profiles.clone(),
            server: self.overlay.as_ref().map(|_| Default::default()),
            log_file: self.log_file.clone(),
            names_roots: !self.paths.is_empty()
                || !self.packages.is_empty()
                || !self.passed_on.packages().is_empty(),
            // The command gives its helpers the terminal as stdout.
            display: Some(WaitDisplay::on(std::io::stdout())),
            // There is no pidfd before Linux 5.3.
            has_command: self.log_file.is_none()
                && pidfd_open(getpid(), PidfdFlags::empty()).is_ok(),
            ..Services::default()
        }
    }

    /// The kernel caches one mount's pages for all its runs. So a recording would miss reads, and a
    /// bundle's bytes would reach runs that have not chosen to trust it.
    fn may_share_a_mount(&self) -> bool {
        self.overlay.is_none() && self.profiles.record.is_none() && self.profiles.bundle.is_none()
    }

    fn environment(&self, settings: &Settings) -> Result<Environment> {
        let mut environment = Environment::default();
        self.paths.iter().for_each(|path| environment.add_programs(path.clone()));
        self.packages.add_to(&mut environment, settings, self.mount.as_deref())?;
        environment.append(self.passed_on.clone());
        fit(&mut environment, self.pure, settings).map(|()| environment)
    }

    fn is_of_a_stand_in(&self) -> bool {
        self.passed_on != Environment::default()
    }

    fn warn_of_those_for_a_new_store(&self) {
        let flags = [
            ("--record", self.profiles.record.is_some()),
            ("--profile", self.profiles.profile.is_some()),
            ("--bundle", self.profiles.bundle.is_some()),
            ("--log-file", self.log_file.is_some()),
        ];
        for (flag, _) in flags.into_iter().filter(|(_, is_given)| *is_given) {
            tracing::warn!("{flag} has no effect on a run that joins another");
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    start(&args.flags, |environment, settings| {
        hint::check_for_stray_names(&args.flags.packages, &args.command, environment, settings)?;
        Ok(Job::new(args.command))
    })
}

/// Runs the job that `job` makes for the environment, in whichever role this process has.
#[allow(unsafe_code, reason = "only this function knows what has run so far")]
pub fn start(
    flags: &Flags,
    job: impl FnOnce(&Environment, &Settings) -> Result<Job>,
) -> Result<()> {
    let (services, settings) = (flags.services(), flags.store.settings());
    if process::role() == Role::Worker {
        return service::work(
            settings,
            &services,
            service::options_of_a_run(flags.overlay.as_deref()),
        );
    }
    let mut settings = service::check_settings(settings?, &services)?;
    flags.packages.prepare(&settings)?;
    // SAFETY: only flags and settings have been read so far, and neither holds a descriptor.
    let plan = unsafe { Plan::make(flags, &mut settings) }?;
    // The mount's processes start while the packages are looked up.
    // SAFETY: as above.
    let provider = unsafe { Provider::start(plan, flags, &settings) }?;
    let environment = flags.environment(&settings)?;
    let job = job(&environment, &settings)?;
    if provider.is_needless(flags, &environment) {
        let guard = Guard::absent();
        command::become_command(job.finish(
            job.program(&environment, &guard)?,
            &environment,
            flags.pure,
            guard.dir(),
        )?);
    }
    let earlier_profile =
        provider.records().then(|| EarlierProfile::read(&flags.profiles)).flatten();
    // SAFETY: looking up packages leaves no thread running.
    let prepared = unsafe { provider.enter(flags, &settings) }.and_then(|store| {
        store.expect_command(job.first_program(&environment));
        store
            .check(environment.packages())
            .map_err(|it| hint::of_absent_package(it, &flags.packages, &environment))?;
        let guard = Guard::register(&store, &environment)?;
        let program = job.program(&environment, &guard)?;
        // By now, the search for the program has brought more of the packages' trees.
        let guards =
            guard.with_stand_ins(&Launch::of(flags, &settings, &environment), &store, &settings);
        let mut command = job.finish(program, &environment, flags.pure, Path::new(&guards))?;
        command.envs(store.variables.clone());
        Ok((command, store))
    });
    let (command, store) =
        prepared.inspect_err(|_| earlier_profile.into_iter().for_each(EarlierProfile::restore))?;
    if flags.summary {
        summary::run_and_summarise(command, &store, environment.packages())
    } else {
        command::become_command(command)
    }
}

/// A profile that is about to be recorded over. It is put back if the command never starts.
struct EarlierProfile<'a>(&'a Path, Vec<u8>);

impl<'a> EarlierProfile<'a> {
    fn read(flags: &'a ProfileFlags) -> Option<Self> {
        let file =
            flags.record.as_deref().filter(|file| file.is_file() && Profile::read(file).is_ok())?;
        Some(Self(file, std::fs::read(file).ok()?))
    }

    fn restore(self) {
        if let Err(error) = std::fs::write(self.0, self.1) {
            tracing::warn!("cannot restore the profile {}: {error}", self.0.display());
        }
    }
}
