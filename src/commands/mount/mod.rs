mod background;
mod cdi;
pub mod fstab;
mod preflight;

use std::net::TcpListener;
use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_fs::{MountPoint, Restrictions};

use crate::flags::{ProfileFlags, ServerFlags, StoreFlags, parse_address};
use crate::process::{self, Role};
use crate::service::{self, Mount, Services};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to mount the store on
    mountpoint: PathBuf,
    /// Go to the background once the mount works
    #[arg(long)]
    daemon: bool,
    /// Where --daemon logs to [default: ~/.local/state/narfs/narfs.log]
    #[arg(long, value_name = "FILE", requires = "daemon")]
    log_file: Option<PathBuf>,
    /// Let other users read the mount
    #[arg(long)]
    allow_other: bool,
    /// Offer the store to container engines as the device narfs/store=NAME [default: default]
    #[arg(long, value_name = "NAME", num_args = 0..=1, require_equals = true, default_missing_value = "default", value_parser = cdi::parse_name)]
    cdi: Option<String>,
    /// Let image builds use the device too, with `RUN --device`; any build on this host can then read the store
    #[arg(long, requires = "cdi")]
    cdi_for_builds: bool,
    /// The source in the mount table, by which `mount -a` knows that an fstab line is mounted
    #[arg(long, value_name = "NAME", default_value = "narfs", hide = true)]
    fsname: String,
    /// The options of mount(8) with these names, and its -f
    #[arg(long, hide = true)]
    noexec: bool,
    #[arg(long, hide = true)]
    nosymfollow: bool,
    #[arg(long, hide = true)]
    remount: bool,
    #[arg(long, hide = true)]
    fake: bool,
    /// Also answer Nix's daemon protocol on this socket
    #[arg(long, value_name = "PATH", group = "transport")]
    socket: Option<PathBuf>,
    #[command(flatten)]
    server: ServerFlags,
    /// Serve Prometheus metrics on this address, such as 127.0.0.1:9644
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    metrics: Option<String>,
    #[command(flatten)]
    profiles: ProfileFlags,
    #[command(flatten)]
    store: StoreFlags,
}

impl Args {
    fn restrictions(&self) -> Restrictions {
        let mut restrictions = Restrictions::default();
        (restrictions.noexec, restrictions.nosymfollow) = (self.noexec, self.nosymfollow);
        restrictions
    }
}

pub fn run(args: Args) -> Result<()> {
    if args.fake {
        return Ok(args.store.settings()?.check(&narfs_config::builtin_stores())?);
    } else if args.remount {
        return Ok(narfs_fs::remount(&args.mountpoint, args.restrictions())?);
    }
    let server = args.socket.as_ref().map(|_| args.server.clone());
    let default_log = || (process::role() == Role::Supervisor).then(service::default_log).flatten();
    let services = Services {
        profiles: args.profiles.clone(),
        server,
        has_metrics: args.metrics.is_some(),
        log_file: args.log_file.clone().or_else(default_log),
        search_path: (process::role() != Role::Worker)
            .then(|| preflight::search_path_outside(&args.mountpoint))
            .flatten(),
        ..Services::default()
    };
    match process::role() {
        Role::Worker => service::work(args.store.settings(), &services, Default::default()),
        Role::Supervisor => {
            service::report_to_parent(|_, on_ready| supervise(&args, &services, on_ready))
        }
        Role::Command | Role::Helper if args.daemon => {
            service::check_settings(args.store.settings()?, &services)?;
            background::start(args.log_file.as_deref())
        }
        Role::Command | Role::Helper => supervise(&args, &services, &service::notify_ready),
    }
}

fn supervise(args: &Args, services: &Services, on_ready: &dyn Fn()) -> Result<()> {
    let settings = service::check_settings(args.store.settings()?, services)?;
    let point = MountPoint::claim(&args.mountpoint)?
        .with_source(narfs_config::redact(&args.fsname))
        .with_restrictions(args.restrictions());
    let own_files = [&args.socket, &args.log_file].into_iter().flatten().map(PathBuf::as_path);
    preflight::refuse_hidden_files(
        point.path(),
        settings.files().chain(own_files).chain(services.profiles.files()),
    )?;
    let (socket, _socket_file) =
        args.socket.as_deref().map(narfs_server::listen).transpose()?.unzip();
    let metrics = args.metrics.as_deref().map(|address| {
        let listener =
            TcpListener::bind(address).and_then(|it| it.set_nonblocking(true).map(|()| it));
        listener.with_context(|| format!("cannot serve metrics on {address}"))
    });
    let descriptors =
        socket.map(Into::into).into_iter().chain(metrics.transpose()?.map(Into::into)).collect();
    let draft = args
        .cdi
        .as_ref()
        .map(|name| cdi::Draft::new(name, point.path(), args.cdi_for_builds))
        .transpose()?;
    // A container's programs run as any user.
    let allow_other = args.allow_other || (draft.is_some() && rustix::process::geteuid().is_root());
    let mut _spec = None;
    let mount = async || {
        preflight::refuse_hidden_sources(point.path(), &settings).await?;
        let (mounted, connection) = point.mount(allow_other)?;
        Ok(Mount { mounted: Some(mounted), connection, descriptors })
    };
    service::supervise(&settings, services, mount, || {
        _spec = draft
            .and_then(|it| it.publish().inspect_err(|error| tracing::error!("{error:#}")).ok());
        tracing::info!("mounted on {}", args.mountpoint.display());
        on_ready();
    })
}
