//! This process becomes the command, so that its id, signals, terminal and exit code are the
//! command's own. A supervisor outside the namespace serves the store until the namespace is gone.

mod command;
mod store;
mod summary;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::Result;
use narfs_cache::Profile;
use narfs_config::Settings;
use narfs_environments::Environment;
use narfs_fs::{Connection, SessionOptions};
use narfs_types::StorePath;
use rustix::process::{getegid, geteuid};

pub use command::Job;
use store::Provider;

use crate::flags::{PackageFlags, ProfileFlags, StoreFlags, parse_store_path};
use crate::process::{self, Role};
use crate::service::{self, Mount, Services, WaitDisplay};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    flags: Flags,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, help_heading = None)]
    command: Vec<OsString>,
}

/// The flags of `run` and `shell`.
#[derive(Debug, clap::Args)]
pub struct Flags {
    #[command(flatten)]
    pub packages: PackageFlags,
    /// Put this store path's bin on PATH (repeatable)
    #[arg(long = "path", value_name = "STOREPATH", value_parser = parse_store_path)]
    paths: Vec<StorePath>,
    /// Start from an almost empty environment, with only the packages on PATH
    #[arg(long)]
    pure: bool,
    /// Make the store writable for Nix, and keep what is built in this folder
    #[arg(long, value_name = "DIR")]
    overlay: Option<PathBuf>,
    /// Use this running mount; its sources and settings apply, even with --offline
    #[arg(long, value_name = "MOUNTPOINT", conflicts_with_all = ["overlay", "record", "profile", "bundle", "log_file", "stores", "trusted_public_keys", "no_check_sigs", "listings"])]
    mount: Option<PathBuf>,
    /// Say at the end what was fetched, and for which program and file
    #[arg(long)]
    summary: bool,
    /// Append narfs's log to this file, and keep it out of the command's stderr
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    #[command(flatten)]
    profiles: ProfileFlags,
    #[command(flatten)]
    store: StoreFlags,
}

impl Flags {
    fn services(&self) -> Services {
        Services {
            profiles: self.profiles.clone(),
            server: self.overlay.as_ref().map(|_| Default::default()),
            has_metrics: false,
            log_file: self.log_file.clone(),
            names_roots: !self.paths.is_empty() || !self.packages.is_empty(),
            // The command gives its helpers the terminal as stdout.
            display: Some(match std::io::stdout().is_terminal() {
                true => WaitDisplay::Terminal,
                false => WaitDisplay::Log,
            }),
        }
    }

    /// The flags that were given and that only a new mount acts on.
    fn those_for_a_new_mount(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("--record", self.profiles.record.is_some()),
            ("--profile", self.profiles.profile.is_some()),
            ("--bundle", self.profiles.bundle.is_some()),
            ("--log-file", self.log_file.is_some()),
        ];
        flags.into_iter().filter_map(|(name, is_given)| is_given.then_some(name))
    }
}

pub fn run(args: Args) -> Result<()> {
    start(&args.flags, |_| Job::new(args.command))
}

/// Runs the job that `job` makes for the environment, in whichever role this process has.
pub fn start(flags: &Flags, job: impl FnOnce(&Environment) -> Job) -> Result<()> {
    let services = flags.services();
    match process::role() {
        Role::Worker => {
            let mut options = SessionOptions::default();
            // The user namespace maps only our own user and group.
            options.owner = (geteuid().as_raw(), getegid().as_raw());
            options.overlaid_by = narfs_sandbox::host_store();
            options.build_outputs =
                flags.overlay.as_deref().map(narfs_sandbox::Overlay::upper_layer_of);
            service::work(&flags.store, &services, options)
        }
        Role::Command | Role::Supervisor | Role::Probe => {
            let settings = service::check_settings(&flags.store, &services)?;
            #[allow(unsafe_code, reason = "only this function knows what has run so far")]
            // SAFETY: only flags and settings have been read so far, and neither holds a descriptor.
            let provider = unsafe { Provider::start(flags, || supervise(flags, &settings)) }?;
            let mut environment = Environment::default();
            flags.paths.iter().for_each(|path| environment.add_programs(path.clone()));
            flags.packages.add_to(&mut environment, &settings)?;
            let will_record = matches!(provider, Provider::Supervisor(..));
            let earlier_profile =
                will_record.then(|| EarlierProfile::read(&flags.profiles)).flatten();
            let prepared = provider.enter().and_then(|store| {
                let job = job(&environment);
                store.expect_command(job.first_program(&environment));
                store.check(environment.packages())?;
                Ok((job.command(&environment, flags.pure, &store)?, store))
            });
            let (command, store) = prepared
                .inspect_err(|_| earlier_profile.into_iter().for_each(EarlierProfile::restore))?;
            if flags.summary {
                summary::run_and_summarise(command, &store, environment.packages())
            } else {
                command::become_command(command)
            }
        }
    }
}

fn supervise(flags: &Flags, settings: &Settings) -> Result<()> {
    service::report_to_parent(|parent, on_ready| {
        let mount = async || {
            let (connection, descriptors) = Connection::receive(parent)?;
            Ok(Mount { mounted: None, connection, descriptors })
        };
        service::supervise(settings, &flags.services(), mount, on_ready)
    })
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
