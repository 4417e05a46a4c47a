//! The folders on PATH between a job's packages and the host's. [`narfs_guard`] says how they work.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use narfs_config::{Overrides, Settings};
use narfs_environments::Environment;
use narfs_guard::{Effort, Found, GUARD_DIR, STAND_INS_DIR, SearchPath, StandIns};
use narfs_sandbox::LAZY_STORES;
use narfs_types::STORE_DIR;
use serde::{Deserialize, Serialize};

use super::Flags;
use super::store::Store;
use crate::service::{Request, shared};
use crate::{open, process};

/// The two folders take less than this on PATH, beside the name of the cache folder.
const ROOM_ON_PATH: usize = 128;

/// Fails unless a program can start with the variables of this environment.
pub fn fit(environment: &mut Environment, is_pure: bool, settings: &Settings) -> Result<()> {
    let guards = std::path::absolute(settings.cache_options().dir)?.join("-".repeat(ROOM_ON_PATH));
    if environment.fit(std::env::vars_os().collect(), is_pure, &guards)? {
        tracing::warn!("leaving out man pages and completions, since there are too many packages");
    }
    Ok(())
}

/// A job's guard in the mount.
pub struct Guard {
    dir: PathBuf,
    /// A mount of an earlier version has one guard for all jobs, and no answers for stand-ins.
    is_own: bool,
}

impl Guard {
    /// Tells the mount the job's packages.
    pub fn register(store: &Store, environment: &Environment) -> Result<Self> {
        let search_path = SearchPath::new(environment.program_dirs());
        let ((id, parts), of_all) = (search_path.to_parts(), store.link.point().join(GUARD_DIR));
        let send =
            || parts.into_iter().try_for_each(|part| store.link.send::<()>(Request::Guard(part)));
        match (!search_path.folders().is_empty()).then(send) {
            Some(Ok(())) => Ok(Self { dir: of_all.join(id.to_string()), is_own: true }),
            Some(Err(error)) if !error.is::<serde_json::Error>() => {
                Err(error.context("the job has no guard"))
            }
            _ => Ok(Self { dir: of_all, is_own: false }),
        }
    }

    /// For a job whose packages are all there, so that no lookup in them can fail.
    pub fn absent() -> Self {
        Self { dir: Path::new(STORE_DIR).join(GUARD_DIR), is_own: false }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Why no package's folder has a program of this name.
    pub fn why_missing(&self, name: &OsStr) -> String {
        match self.is_own.then(|| Found::ask(&self.dir, name)) {
            Some(Found::Unknown(cause)) => cause,
            Some(Found::In(folder)) => format!("{folder} could not be searched a moment ago"),
            Some(Found::Nowhere) | None => "none of the packages has it".into(),
        }
    }

    /// Both folders, as a piece of PATH.
    pub fn with_stand_ins(&self, launch: &Launch, store: &Store, settings: &Settings) -> OsString {
        // Waiting for listings slows a cold start. It is worth that for a mount which may go at any
        // time, and not for those of runs, which only SIGKILL ends before their jobs.
        let effort = if launch.mount.is_some() { Effort::Listing } else { Effort::AtHand };
        let make = || {
            let stand_ins = launch.stand_ins(settings)?;
            let list = |folders: &[String]| {
                Vec::from_iter(folders.iter().map(|it| store.link.commands_in(it, effort)))
            };
            add_commands(&stand_ins, &launch.environment, list).map(|_| stand_ins.bin())
        };
        let plain = self.is_own.then(make).and_then(|made| {
            made.inspect_err(|error| tracing::debug!("no stand-ins outlive the mount: {error:#}"))
                .ok()
        });
        let dirs = Vec::from_iter(plain.iter().chain([&self.dir]).map(|dir| dir.as_os_str()));
        dirs.join(OsStr::new(":"))
    }
}

/// All that a stand-in needs in order to start a run. It is kept in the stand-ins' folder.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Launch {
    pub settings: Overrides,
    pub environment: Environment,
    pub mount: Option<PathBuf>,
    pub overlay: Option<PathBuf>,
    pub bundle: Option<String>,
}

impl Launch {
    pub(super) fn of(flags: &Flags, settings: &Settings, environment: &Environment) -> Self {
        let absolute = |file: &Path| std::path::absolute(file).unwrap_or(file.into());
        let mut environment = environment.clone();
        // A hook runs once, when the user asks for it.
        environment.replace_hooks(&BTreeMap::new(), &BTreeMap::new());
        Self {
            settings: settings.overrides(),
            environment,
            mount: flags.mount.as_deref().map(absolute),
            overlay: flags.overlay.as_deref().map(absolute),
            bundle: flags.profiles.bundle.clone().map(|place| match place.contains("://") {
                true => place,
                false => absolute(place.as_ref()).display().to_string(),
            }),
        }
    }

    pub fn into_flags(self) -> Flags {
        let Self { settings, environment, mount, overlay, bundle } = self;
        let mut flags = Flags {
            store: settings.into(),
            passed_on: environment,
            mount,
            overlay,
            ..Flags::default()
        };
        flags.profiles.bundle = bundle;
        flags
    }

    /// Its folder of stand-ins, in the cache folder. If programs cannot be kept there, it is beside
    /// the sockets of shared mounts.
    pub fn stand_ins(&self, settings: &Settings) -> Result<StandIns> {
        let cache_dir = std::path::absolute(settings.cache_options().dir)?;
        let make_parent =
            || Ok(open::without_sources(settings)?.side_folder(STAND_INS_DIR).map(drop)?);
        self.stand_ins_in(&cache_dir, make_parent).or_else(|error| {
            let Some(dir) = narfs_config::runtime_dir().and_then(|_| shared::private_dir().ok())
            else {
                return Err(error);
            };
            self.stand_ins_in(&dir, || Ok(std::fs::create_dir_all(dir.join(STAND_INS_DIR))?))
        })
    }

    fn stand_ins_in(
        &self,
        dir: &Path,
        make_parent: impl FnOnce() -> Result<()>,
    ) -> Result<StandIns> {
        let (program, job) = (
            process::program().context("the narfs program has no name")?,
            serde_json::to_vec(self)?,
        );
        let place = StandIns::place(&dir.join(STAND_INS_DIR), program, &job);
        let create = |_| {
            let (id, _) = SearchPath::new(self.environment.program_dirs()).to_parts();
            let guards =
                LAZY_STORES.map(|store| Path::new(store).join(GUARD_DIR).join(id.to_string()));
            let start =
                [program.as_os_str(), "stand-in".as_ref(), "--".as_ref(), place.as_os_str()];
            make_parent()?;
            anyhow::Ok(StandIns::create(
                &place,
                &job,
                &guards.each_ref().map(PathBuf::as_path),
                &start,
            )?)
        };
        StandIns::open(&place)
            .or_else(create)
            .with_context(|| format!("cannot keep programs in {}", dir.display()))
    }
}

/// Gives stand-ins to the commands that are recorded, and to those that `list` finds in the folders
/// that have not been listed yet. Returns the folders that still have not, each with the reason.
pub fn add_commands(
    stand_ins: &StandIns,
    environment: &Environment,
    list: impl FnOnce(&[String]) -> Vec<Result<Vec<String>, String>>,
) -> Result<Vec<(String, String)>> {
    let (earlier, mut commands, mut unlisted) = (stand_ins.unlisted(), Vec::new(), Vec::new());
    let folders = earlier.clone().unwrap_or_else(|| {
        commands.extend(environment.commands().values().flatten().cloned());
        SearchPath::new(environment.program_dirs()).folders().into()
    });
    for (folder, listed) in folders.iter().zip(list(&folders)) {
        match listed {
            Ok(names) => commands.extend(names),
            Err(cause) => unlisted.push((folder.clone(), cause)),
        }
    }
    if earlier.is_none() || unlisted.len() < folders.len() {
        stand_ins.add(&commands)?;
        stand_ins.set_unlisted(unlisted.iter().map(|(folder, _)| folder))?;
    }
    Ok(unlisted)
}
