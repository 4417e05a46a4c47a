//! The new side of `--take-over`, up to the point at which the supervisors change places.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use narfs_fs::internal::{Inheritance, MountEntry, Predecessor};
use narfs_fs::{MountError, MountPoint};
use tokio::signal::unix::{SignalKind, signal};

use crate::service;
use crate::service::meeting::Places;

const STANDBY_PAUSE: Duration = Duration::from_secs(1);

/// Where a mount is to come from.
pub enum Start {
    Mount(MountPoint),
    TakeOver(PathBuf),
}

impl Start {
    pub fn at(point: &Path, may_take_over: bool) -> Result<Self> {
        match MountPoint::claim(point) {
            Err(MountError::AlreadyMounted(point)) if may_take_over => Ok(Self::TakeOver(point)),
            claimed => Ok(Self::Mount(claimed?)),
        }
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::Mount(point) => point.path(),
            Self::TakeOver(point) => point,
        }
    }
}

pub fn failure(point: &Path) -> String {
    format!("cannot take over the mount on {}", point.display())
}

/// `options` are those that the mount must have.
pub fn meet(
    point: &Path,
    cache_dir: &Path,
    options: &[&str],
) -> Result<(Predecessor, Inheritance)> {
    let entry = MountEntry::at(point)?;
    for option in options {
        ensure!(
            entry.as_ref().is_some_and(|it| it.has_option(option)),
            "it was made without --{}, which only a new mount can change",
            option.replace('_', "-")
        );
    }
    Ok(Predecessor::greet(Places::new(point, cache_dir).call(point)?)?)
}

/// Waits while a narfs of a later generation serves the mount. False if told to stop meanwhile.
///
/// Kubernetes restarts a container that has handed its mount over, and it must not take that back.
pub fn await_turn(point: &Path) -> Result<bool> {
    let Some(own) = service::generation()? else { return Ok(true) };
    let is_superseded =
        || anyhow::Ok(generation_at(point).with_context(|| failure(point))? > Some(own));
    if !is_superseded()? {
        return Ok(true);
    }
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // Whoever reads this line may send a signal at once.
        tracing::info!("a later generation serves {}, so this one only stands by", point.display());
        while is_superseded()? {
            tokio::select! {
                _ = interrupt.recv() => return Ok(false),
                _ = terminate.recv() => return Ok(false),
                () = tokio::time::sleep(STANDBY_PAUSE) => {}
            }
        }
        Ok(true)
    })
}

/// Only this one field is read, since a later narfs may have changed the others.
fn generation_at(point: &Path) -> Result<Option<u64>> {
    if narfs_fs::find_mount(point).is_err() {
        return Ok(None);
    }
    let point = point.to_owned();
    match service::in_time(move || narfs_fs::read_status(&point))? {
        Err(MountError::NotMounted(_) | MountError::Dead(_)) => Ok(None),
        status => Ok(serde_json::from_slice::<serde_json::Value>(&status?)?["generation"].as_u64()),
    }
}
