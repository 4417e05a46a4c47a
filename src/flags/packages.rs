use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use narfs_config::{Settings, builtin_stores, redact};
use narfs_environments::{Environment, IndexLocation, Lock, PackageIndex, current_system};
use narfs_types::StorePath;

use crate::process::{self, Role};

#[derive(Debug, Clone, Default, clap::Args)]
pub struct PackageFlags {
    /// A package, by its attribute or one of its commands (repeatable)
    #[arg(short = 'p', long = "package", value_name = "NAME")]
    pub packages: Vec<String>,
    /// The packages of this narfs.lock, devbox.lock, Flox manifest.lock or Nix manifest.json, or of
    /// what `nix print-dev-env --json` or `nix build --json` printed (repeatable)
    #[arg(long, value_name = "FILE")]
    pub env: Vec<PathBuf>,
    /// A narfs.lock that nobody has named. It is read as nothing else, and so has no hook.
    #[arg(skip)]
    pub found_lock: Option<PathBuf>,
}

impl PackageFlags {
    pub fn is_empty(&self) -> bool {
        self.packages.is_empty() && self.env.is_empty() && self.found_lock.is_none()
    }

    /// If nothing is named, takes the narfs.lock in the working folder or the nearest one above it.
    pub fn or_nearest_lock(&mut self) {
        let dir = std::env::current_dir().ok().filter(|_| self.is_empty());
        let mut files =
            dir.iter().flat_map(|dir| dir.ancestors()).map(|dir| dir.join(Lock::FILE_NAME));
        self.found_lock = files.find(|file| file.symlink_metadata().is_ok());
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.env.iter().chain(&self.found_lock)
    }

    /// The store paths of all packages. No thread is left running.
    pub fn store_paths(&self, settings: &Settings) -> Result<Vec<StorePath>> {
        let mut environment = Environment::default();
        self.add_to(&mut environment, settings).map(|()| environment.packages().to_vec())
    }

    /// Adds the named packages, and then those of the files. No thread is left running.
    pub fn add_to(&self, environment: &mut Environment, settings: &Settings) -> Result<()> {
        let (system, mut index) = (current_system(), None);
        for name in &self.packages {
            if let Ok(path) = name.parse::<StorePath>() {
                environment.add_package(path);
                continue;
            }
            let index = match &mut index {
                Some(index) => index,
                unloaded => unloaded.insert(package_index(settings, &system)?),
            };
            let package = index.find(name)?;
            index.paths_of(package).into_iter().for_each(|path| environment.add_package(path));
            if let Some(path) = package.path() {
                environment.add_commands(&path, package.commands().map(Into::into).collect());
            }
        }
        let mut append = |file: &Path, from_file: Environment| {
            for part in from_file.left_out() {
                tracing::warn!("{}: leaving out {part}", file.display());
            }
            environment.append(from_file);
        };
        for file in &self.env {
            let read = Environment::read(file, &system);
            append(file, read.with_context(|| format!("--env {}", file.display()))?);
        }
        if let Some(file) = &self.found_lock {
            append(
                file,
                read_found_lock(file, &system).with_context(|| file.display().to_string())?,
            );
        }
        Ok(())
    }
}

fn read_found_lock(file: &Path, system: &str) -> Result<Environment> {
    // Anyone can leave a file in /tmp.
    let owner = file.symlink_metadata()?.uid();
    ensure!(
        [0, rustix::process::geteuid().as_raw()].contains(&owner),
        "it belongs to another user; name it with --env to use it"
    );
    let environment = Lock::read(file).context("it is no narfs lock file")?.environment(system)?;
    if process::role() == Role::Command {
        eprintln!("narfs: using {}", file.display());
    }
    Ok(environment)
}

/// The package index of a system. No thread is left running.
pub fn package_index(settings: &Settings, system: &str) -> Result<PackageIndex> {
    let place = settings.package_index().replace("{system}", system);
    let load = || {
        let location = match place.contains("://") {
            true => IndexLocation::Remote(
                place.clone(),
                settings.remote_file(&builtin_stores(), &place)?,
            ),
            false => IndexLocation::File(place.clone().into()),
        };
        let cache = crate::open::without_sources(settings)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        anyhow::Ok(runtime.block_on(PackageIndex::load(
            &location,
            &cache,
            settings.is_offline(),
        ))?)
    };
    load().with_context(|| format!("the package index {}", redact(&place)))
}
