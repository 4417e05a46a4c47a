//! This process becomes the command, so that its id, signals, terminal and exit code are the
//! command's own. A supervisor outside the namespace serves the store until the namespace is gone.

mod command;
mod store;
mod summary;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Result;
use narfs_environments::Environment;
use narfs_fs::{Connection, SessionOptions};
use narfs_types::StorePath;
use rustix::process::{getegid, geteuid};

pub use command::Job;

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
    /// Use this mount, with its warm caches, its sources and its settings, and start no other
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

pub fn run(args: Args) -> Result<()> {
    start(&args.flags, |_| Job::new(args.command))
}

/// Runs the job that `job` makes for the environment, in whichever role this process has.
pub fn start(flags: &Flags, job: impl FnOnce(&Environment) -> Job) -> Result<()> {
    let services = Services {
        profiles: flags.profiles.clone(),
        server: flags.overlay.as_ref().map(|_| Default::default()),
        has_metrics: false,
        log_file: flags.log_file.clone(),
        names_roots: !flags.paths.is_empty() || !flags.packages.is_empty(),
        // The command gives its helpers the terminal as stdout.
        display: Some(match std::io::stdout().is_terminal() {
            true => WaitDisplay::Terminal,
            false => WaitDisplay::Log,
        }),
    };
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
        Role::Supervisor => service::report_to_parent(|parent, on_ready| {
            let mount = async || {
                let (connection, descriptors) = Connection::receive(parent)?;
                Ok(Mount { mounted: None, connection, descriptors })
            };
            service::supervise(&flags.store.settings()?, &services, mount, on_ready)
        }),
        Role::Command | Role::Probe => {
            let settings = service::check_settings(&flags.store, &services)?;
            let mut environment = Environment::default();
            flags.paths.iter().for_each(|path| environment.add_programs(path.clone()));
            flags.packages.add_to(&mut environment, &settings)?;
            let store = store::enter(flags)?;
            store.check(environment.packages())?;
            let command = job(&environment).command(&environment, flags.pure, &store)?;
            if flags.summary {
                summary::run_and_summarise(command, &store, environment.packages())
            } else {
                command::become_command(command)
            }
        }
    }
}
