use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use narfs_cache::{Cache, Recorder};
use narfs_config::Settings;
use narfs_fs::{Session, SessionOptions, WorkerLink};
use rustix::process::{getegid, geteuid};
use tokio::net::{TcpListener, UnixListener};
use tokio::signal::unix::{SignalKind, signal};

use super::log::{let_go_of_streams, wait_for_end};
use super::meeting::Places;
use super::{
    MOUNT_POINT_VARIABLE, PRIVATE_DIR_VARIABLE, Services, WaitDisplay, job, metrics, requests,
    shared, wait_display,
};
use crate::exit::AlreadyLogged;
use crate::open;
use crate::process::block_on;

/// A mount that nothing else uses has ended this long after its run's command.
const UNMOUNT_TIME: Duration = Duration::from_millis(250);

/// The options of a mount that runs see as /nix/store.
pub fn options_of_a_run(overlay: Option<&Path>) -> SessionOptions {
    let mut options = SessionOptions::default();
    // The user namespace maps only our own user and group.
    options.owner = (geteuid().as_raw(), getegid().as_raw());
    options.overlaid_by = narfs_sandbox::host_store();
    options.build_outputs = overlay.map(narfs_sandbox::Overlay::upper_layer_of);
    options
}

/// Succeeds only when the mount is over. Any other end makes the supervisor start another worker.
pub fn work(
    settings: Result<Settings>,
    services: &Services,
    options: SessionOptions,
) -> Result<()> {
    let link = WorkerLink::from_stdin()?;
    block_on(async {
        // A terminal sends these to the whole group, and they are the supervisor's to act on.
        let _ignored = (signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
        let started = settings.and_then(|settings| start(&link, &settings, services, options));
        // If the supervisor has given up meanwhile, it has said why.
        let _ = link.report(started.as_ref().map(drop).map_err(|error| format!("{error:#}")));
        let (session, cache, command) = started.map_err(|_| AlreadyLogged)?;
        tokio::select! {
            () = outlive(command) => {}
            ended = session.ended() => ended?,
            () = link.asked_to_finish() => {}
        }
        cache.close().await;
        Ok(())
    })
}

/// If the mount outlives a run's command, programs that it has left behind are using it. The caller
/// must not have to wait for those.
async fn outlive(command: Option<OwnedFd>) {
    if let Some(command) = command {
        wait_for_end(command).await;
        tokio::time::sleep(UNMOUNT_TIME).await;
        let_go_of_streams();
    }
    std::future::pending().await
}

fn start(
    link: &WorkerLink,
    settings: &Settings,
    services: &Services,
    mut options: SessionOptions,
) -> Result<(Session, Cache, Option<OwnedFd>)> {
    let private_dir = std::env::var_os(PRIVATE_DIR_VARIABLE).filter(|dir| !dir.is_empty());
    let cache = open::cache(settings, private_dir.map(Into::into))?;
    let mut context =
        requests::Context::new(&cache, options.overlaid_by.clone(), options.build_outputs.clone());
    let mount_point =
        std::env::var_os(MOUNT_POINT_VARIABLE).filter(|it| !it.is_empty()).map(PathBuf::from);
    context.places =
        mount_point.as_ref().map(|point| Places::new(point, &settings.cache_options().dir));
    (context.is_discreet, options.lists_paths) = (services.has_csi, !services.has_csi);
    let (profile, bundle) =
        (job::read_profile(&services.profiles)?, services.profiles.bundle_location(settings)?);
    let job = job::start(&cache, profile, services.names_roots, bundle, &context);
    let server = services.server.as_ref().map(|flags| flags.server(&cache)).transpose()?;
    let is_under_builds = options.build_outputs.is_some();
    let server = server.map(|server| if is_under_builds { server.under_builds() } else { server });

    let handover = link.take_over()?;
    let mut listeners = handover.extras.into_iter();
    let command = services.has_command.then(|| listeners.next_back()).flatten();
    let mut listener = || listeners.next().context("the supervisor sent no listener");
    if let Some(server) = server {
        tokio::spawn(
            server.for_job(job.clone()).accept(UnixListener::from_std(listener()?.into())?),
        );
    }
    if services.has_metrics {
        tokio::spawn(metrics::serve(TcpListener::from_std(listener()?.into())?, cache.clone()));
    }
    if let Some(point) = mount_point.filter(|_| services.has_csi) {
        let driver = narfs_csi::Driver::new(point, node_name()?)?;
        tokio::spawn(driver.serve(UnixListener::from_std(listener()?.into())?));
    }
    let follow = || anyhow::Ok(shared::Runs::follow(listener()?.into(), &cache, context.clone())?);
    let runs = services.is_shared.then(follow).transpose()?;
    options.clients = runs.clone().map(shared::Runs::finder);
    let (reported, asked) = (cache.clone(), context.clone());
    options.status =
        Box::new(move || serde_json::to_vec(&asked.status(&reported)).unwrap_or_default());
    if let Some(display) = services.display {
        let has_terminal = display == WaitDisplay::Terminal;
        let terminal = has_terminal.then(|| std::io::stdout().as_fd().try_clone_to_owned());
        let (waits, showing) = wait_display::new(terminal.transpose()?, cache.clone());
        options.wait_observer = Some(waits);
        tokio::spawn(showing);
    }
    if super::restarts() > 0 {
        // What the last worker knew of the sources has gone with it.
        cache.recheck_sources();
    }
    options.use_resend = std::env::var_os("NARFS_NO_RESEND").is_none();
    // A profile that was deleted meanwhile must not keep a new worker from starting.
    let resumed = services.profiles.record.as_deref().map(Recorder::resume);
    options.recorder = resumed
        .and_then(|it| it.inspect_err(|error| tracing::error!("cannot record: {error}")).ok());
    options.search_paths = Some(context.search_paths.clone());
    options.requests = Some(requests::handler(job.clone(), context));
    options.job = Some(job);
    let session = Session::start(handover.connection, cache.clone(), options)?;
    if let Some(runs) = runs {
        runs.announce(shared::Key::of(settings)?)?;
    }
    Ok((session, cache, command))
}

/// In a pod, the host's name is that of the pod, and changes with each upgrade.
fn node_name() -> Result<String> {
    let named = std::env::var("NARFS_NODE_NAME").ok().filter(|name| !name.is_empty());
    let name = named.map_or_else(|| std::fs::read_to_string("/proc/sys/kernel/hostname"), Ok)?;
    Ok(name.trim().into())
}
