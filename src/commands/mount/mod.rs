mod background;
mod cdi;
pub mod fstab;
mod listeners;
mod preflight;
mod take_over;

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use narfs_fs::internal::End;
use narfs_fs::{Mounted, Restrictions};

use self::listeners::{Listeners, SocketFiles};
use self::take_over::Start;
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
    #[arg(long, value_name = "FILE", requires = "daemon", hide_short_help = true)]
    log_file: Option<PathBuf>,
    /// Let other users read the mount
    #[arg(long)]
    allow_other: bool,
    /// Replace the narfs that serves the folder, while its programs keep running
    #[arg(long)]
    take_over: bool,
    /// Give the store to Kubernetes pods, as a CSI driver on this socket
    #[arg(long, value_name = "SOCKET")]
    csi: Option<PathBuf>,
    /// Offer the store to container engines as the device narfs/store=NAME
    ///
    /// With no NAME, the device is narfs/store=default.
    #[arg(long, value_name = "NAME", num_args = 0..=1, require_equals = true, default_missing_value = "default", value_parser = cdi::parse_name)]
    cdi: Option<String>,
    /// Let image builds use the device too, with `RUN --device`; any build on this host can then read the store
    #[arg(long, requires = "cdi", hide_short_help = true)]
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

    /// A container's programs run as any user.
    fn allows_others(&self) -> bool {
        let is_for_containers = self.cdi.is_some() || self.csi.is_some();
        self.allow_other || (is_for_containers && rustix::process::geteuid().is_root())
    }

    /// The mount options that these flags ask for.
    fn options(&self) -> Vec<&str> {
        let all = [
            ("allow_other", self.allows_others()),
            ("noexec", self.noexec),
            ("nosymfollow", self.nosymfollow),
        ];
        all.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)).collect()
    }

    /// The listeners, in the order of the [`Services`].
    fn listen(&self, inherited: Vec<OwnedFd>, files: &mut SocketFiles) -> Result<Vec<OwnedFd>> {
        let mut listeners = Listeners { inherited, files };
        let socket = self.socket.as_deref().map(|it| listeners.unix(it, 0o666)).transpose()?;
        let metrics = self.metrics.as_deref().map(|it| listeners.metrics(it)).transpose()?;
        let csi = self.csi.as_deref().map(|it| listeners.unix(it, 0o600)).transpose()?;
        Ok([socket, metrics, csi].into_iter().flatten().collect())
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
        has_csi: args.csi.is_some(),
        log_file: args.log_file.clone().or_else(default_log),
        search_path: (process::role() != Role::Worker)
            .then(|| preflight::search_path_outside(&args.mountpoint))
            .flatten(),
        ..Services::default()
    };
    match process::role() {
        Role::Worker => service::work(args.store.settings(), &services, Default::default()),
        Role::Supervisor => {
            service::report_to_parent(|_, on_ready| supervise(&args, services, on_ready))
        }
        Role::Command | Role::Helper if args.daemon => {
            service::check_settings(args.store.settings()?, &services)?;
            background::start(args.log_file.as_deref())
        }
        Role::Command | Role::Helper => supervise(&args, services, &service::notify_ready),
    }
}

fn supervise(args: &Args, mut services: Services, on_ready: &dyn Fn()) -> Result<()> {
    let settings = service::check_settings(args.store.settings()?, &services)?;
    if args.csi.is_some() {
        ensure!(rustix::process::geteuid().is_root(), "--csi needs root, to mount for pods");
        // An image of narfs alone has no mkdir. A failure shows when the folder is used.
        let _ = std::fs::create_dir_all(&args.mountpoint);
    }
    if args.take_over && !take_over::await_turn(&args.mountpoint)? {
        return Ok(());
    }
    let start = Start::at(&args.mountpoint, args.take_over)?;
    let (point, takes_over) = (start.path().to_owned(), matches!(start, Start::TakeOver(_)));
    let own_files = [&args.socket, &args.csi, &args.log_file].into_iter().flatten();
    let files = settings.files().chain(own_files.map(PathBuf::as_path));
    preflight::refuse_hidden_files(&point, files.chain(services.profiles.files()))?;
    let draft = args.cdi.as_ref().map(|name| cdi::Draft::new(name, &point, args.cdi_for_builds));
    let (draft, mut spec) = (draft.transpose()?, None);
    let (files, mut is_ready) = (RefCell::new(SocketFiles::default()), false);
    let mount = async || {
        preflight::refuse_hidden_sources(&point, &settings).await?;
        match start {
            Start::Mount(point) => {
                let descriptors = args.listen(Vec::new(), &mut files.borrow_mut())?;
                let point = point.with_source(narfs_config::redact(&args.fsname));
                let point = point.with_restrictions(args.restrictions());
                let (mounted, connection) = point.mount(args.allows_others())?;
                Ok(Mount { mounted: Some(mounted), connection, descriptors, predecessor: None })
            }
            Start::TakeOver(point) => {
                let (mounted, cache_dir) =
                    (Some(Mounted::at(&point)?), settings.cache_options().dir);
                let (predecessor, left) = take_over::meet(&point, &cache_dir, &args.options())?;
                let descriptors = args.listen(left.listeners, &mut files.borrow_mut())?;
                let (connection, predecessor) = (left.connection, Some(predecessor));
                Ok(Mount { mounted, connection, descriptors, predecessor })
            }
        }
    };
    services.mount_point = Some(point.clone());
    let end = service::supervise(&settings, &services, mount, || {
        is_ready = true;
        files.borrow_mut().inherit();
        spec = draft
            .and_then(|it| it.publish().inspect_err(|error| tracing::error!("{error:#}")).ok());
        let verb = if takes_over { "took over the mount" } else { "mounted" };
        tracing::info!("{verb} on {}", args.mountpoint.display());
        on_ready();
    });
    let end =
        if takes_over && !is_ready { end.with_context(|| take_over::failure(&point)) } else { end };
    if end? == End::HandedOver {
        tracing::info!("another narfs has taken the mount over");
        files.into_inner().leave();
        // The spec still describes the mount, and the successor may be replacing it just now.
        std::mem::forget(spec);
    }
    Ok(())
}
