use std::io::ErrorKind;

use anyhow::{Context, Result};
use narfs_cache::{Cache, Profile, Recorder};
use narfs_config::Settings;
use narfs_fs::{Session, SessionOptions, WorkerLink};
use narfs_prefetch::{Job, JobOptions};
use tokio::net::{TcpListener, UnixListener};
use tokio::signal::unix::{SignalKind, signal};

use super::{MountStatus, PRIVATE_DIR_VARIABLE, Services, metrics, requests};
use crate::exit::AlreadyLogged;
use crate::flags::{ProfileFlags, StoreFlags};
use crate::open;
use crate::process::block_on;

/// Names the predictors that a benchmark wants left out.
const WITHOUT_VARIABLE: &str = "NARFS_INTERNAL_WITHOUT";

/// Succeeds only when the mount is over. Any other end makes the supervisor start another worker.
pub fn work(store: &StoreFlags, services: &Services, options: SessionOptions) -> Result<()> {
    let link = WorkerLink::from_stdin()?;
    block_on(async {
        // A terminal sends these to the whole group, and they are the supervisor's to act on.
        let _ignored = (signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
        let started = start(&link, store, services, options);
        // If the supervisor has given up meanwhile, it has said why.
        let _ = link.report(started.as_ref().map(drop).map_err(|error| format!("{error:#}")));
        let (session, cache) = started.map_err(|_| AlreadyLogged)?;
        tokio::select! {
            ended = session.ended() => ended?,
            () = link.asked_to_finish() => {}
        }
        cache.close().await;
        Ok(())
    })
}

fn start(
    link: &WorkerLink,
    store: &StoreFlags,
    services: &Services,
    mut options: SessionOptions,
) -> Result<(Session, Cache)> {
    let private_dir = std::env::var_os(PRIVATE_DIR_VARIABLE).filter(|dir| !dir.is_empty());
    let settings = store.settings()?;
    let cache = open::cache(&settings, private_dir.map(Into::into))?;
    let job = start_job(&cache, &settings, services)?;
    let server = services.server.as_ref().map(|flags| flags.server(&cache)).transpose()?;
    let is_under_builds = options.build_outputs.is_some();
    let server = server.map(|server| if is_under_builds { server.under_builds() } else { server });

    let handover = link.take_over()?;
    let mut listeners = handover.extras.into_iter();
    let mut listener = || listeners.next().context("the supervisor sent no listener");
    if let Some(server) = server {
        tokio::spawn(
            server.for_job(job.clone()).accept(UnixListener::from_std(listener()?.into())?),
        );
    }
    if services.has_metrics {
        tokio::spawn(metrics::serve(TcpListener::from_std(listener()?.into())?, cache.clone()));
    }
    let reported = cache.clone();
    options.status =
        Box::new(move || serde_json::to_vec(&MountStatus::of(&reported)).unwrap_or_default());
    options.wait_observer = services.display.map(|display| display.start(cache.clone()));
    if super::restarts() > 0 {
        // What the last worker knew of the sources has gone with it.
        cache.recheck_sources();
    }
    options.use_resend = std::env::var_os("NARFS_NO_RESEND").is_none();
    // A profile that was deleted meanwhile must not keep a new worker from starting.
    let resumed = services.profiles.record.as_deref().map(Recorder::resume);
    options.recorder = resumed
        .and_then(|it| it.inspect_err(|error| tracing::error!("cannot record: {error}")).ok());
    options.requests = Some(requests::handler(job.clone(), options.overlaid_by.clone()));
    options.job = Some(job);
    Ok((Session::start(handover.connection, cache.clone(), options)?, cache))
}

fn start_job(cache: &Cache, settings: &Settings, services: &Services) -> Result<Job> {
    let flags = &services.profiles;
    let without = std::env::var(WITHOUT_VARIABLE).unwrap_or_default();
    let options = JobOptions {
        has_mount: true,
        profile: flags.profile.as_ref().map(|_| read_profile(flags)).transpose()?,
        names_roots: services.names_roots,
        bundle: flags.bundle_location(settings)?,
        without: without.split(',').map(Into::into).collect(),
    };
    Ok(Job::new(cache, options))
}

fn read_profile(flags: &ProfileFlags) -> Result<Profile> {
    let is_replacement = super::restarts() > 0;
    match flags.profile.as_deref().map(Profile::read).transpose() {
        // The first run of a job that keeps its own profile up to date.
        Err(error) if error.kind() == ErrorKind::NotFound && flags.profile == flags.record => {
            Ok(Profile::default())
        }
        // The mount matters more than a file that has gone since it began.
        Err(_) if is_replacement => Ok(Profile::default()),
        profile => Ok(profile?.unwrap_or_default()),
    }
}
