mod background;
mod preflight;

use std::path::PathBuf;

use anyhow::Result;
use narfs_fs::{Channel, MountPoint};

use super::worker::{self, ServiceFlags};
use crate::cli::StoreFlags;
use crate::process::{ROLE, Role};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to show the store in
    mountpoint: PathBuf,
    /// Go to the background once the mount works
    #[arg(long)]
    daemon: bool,
    /// Where --daemon logs to [default: ~/.local/state/narfs/narfs.log]
    #[arg(long, value_name = "FILE", requires = "daemon")]
    log_file: Option<PathBuf>,
    /// Let other users in
    #[arg(long)]
    allow_other: bool,
    #[command(flatten)]
    service: ServiceFlags,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: Args) -> Result<()> {
    match *ROLE {
        Role::Worker => worker::serve(&args.store, &args.service, Default::default()),
        Role::Command if args.daemon => {
            args.store.settings()?;
            background::start(args.log_file.as_deref())
        }
        Role::Command => supervise(&args, || {}),
        Role::Supervisor => {
            let parent = Channel::from_stdin()?;
            rustix::process::setsid()?;
            // The parent is gone after the first report, and may be before.
            let result = supervise(&args, || drop(parent.report(Ok(()))));
            result.inspect_err(|error| drop(parent.report(Err(format!("{error:#}")))))
        }
    }
}

fn supervise(args: &Args, on_ready: impl FnOnce()) -> Result<()> {
    let settings = args.store.settings()?;
    let mount = async || {
        let point = MountPoint::claim(&args.mountpoint)?;
        preflight::refuse_deadlocks(point.path(), &settings).await?;
        let (mounted, connection) = point.mount(args.allow_other)?;
        Ok((Some(mounted), connection))
    };
    worker::supervise(&settings, &args.service, mount, || {
        tracing::info!("mounted on {}", args.mountpoint.display());
        on_ready();
    })
}
