//! From names, flakes and files to complete environments. No function here leaves a thread running.

mod contents;
pub mod flakes;
mod indexes;
mod memo;
mod without;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use narfs_config::Settings;
use narfs_environments::internal::{Context, Lookups, resolve};
use narfs_environments::{Environment, Lock};
use narfs_types::StorePath;

use contents::StoreContents;
use flakes::Evaluated;
pub use indexes::{LoadedIndexes, package_index};
pub use without::Without;

use crate::process::{self, Role};

/// Makes the environments of one system.
pub struct Reader<'a> {
    settings: &'a Settings,
    system: &'a str,
    indexes: LoadedIndexes<'a>,
    contents: StoreContents<'a>,
}

impl<'a> Reader<'a> {
    /// With `mount`, packages are looked into there, and not by the sources of `settings`.
    pub fn new(settings: &'a Settings, system: &'a str, mount: Option<&'a Path>) -> Self {
        let (indexes, contents) =
            (LoadedIndexes::new(settings, system), StoreContents::new(settings, mount));
        Self { settings, system, indexes, contents }
    }

    fn context(&self) -> Context<'_> {
        Context { system: self.system, file: None, lookups: self }
    }

    /// A store path, a flake, or a name of the indexes.
    pub fn name(&self, name: &str) -> Result<Environment> {
        if let Ok(path) = name.parse::<StorePath>() {
            let mut environment = Environment::default();
            environment.add_package(path);
            return Ok(environment);
        } else if flakes::is_flake(name) {
            return self.flake(&flakes::evaluate(name, self.settings)?);
        }
        let resolved = resolve(&self.indexes, name).map_err(|cause| anyhow!(cause))?;
        if process::role() == Role::Command {
            resolved
                .warning
                .iter()
                .for_each(|cause| tracing::warn!("looking up {name} without {cause}"));
            if let Some(package) =
                resolved.picked.filter(|_| self.system == narfs_environments::current_system())
            {
                eprintln!("narfs: {name} is a command of the package {package}");
            }
        }
        Ok(resolved.environment)
    }

    pub fn flake(&self, evaluated: &Evaluated) -> Result<Environment> {
        let (Evaluated::Shell { json, .. } | Evaluated::Package { json }) = evaluated;
        Ok(Environment::parse_in(json, &self.context())?)
    }

    /// A file that the user has named, or a `…-env` store path.
    pub fn file(&self, file: &Path) -> Result<Environment> {
        let in_store = file.to_str().and_then(|it| it.parse::<StorePath>().ok());
        let read = match in_store.filter(|path| path.name().ends_with("-env")) {
            Some(path) => Environment::of_shell(&path, &self.context()),
            None => Environment::read_in(file, &self.context()),
        };
        read.with_context(|| format!("--env {}", file.display()))
    }

    /// A narfs.lock that nobody has named.
    pub fn found_lock(&self, file: &Path) -> Result<Environment> {
        // Anyone can leave a file in /tmp.
        ensure!(
            [0, rustix::process::geteuid().as_raw()].contains(&file.symlink_metadata()?.uid()),
            "it belongs to another user; name it with --env to use it"
        );
        let lock = Lock::read(file).context("it is no narfs lock file")?;
        let mut environment = lock.environment_in(&self.context())?;
        environment.drop_hooks("code runs only if you name its file with --env");
        if process::role() == Role::Command {
            eprintln!("narfs: using {}", file.display());
        }
        Ok(environment)
    }

    /// Looks into the packages, and returns why that has partly failed if they can do without it.
    pub fn complete(&self, environment: &mut Environment) -> Result<Option<String>> {
        for dir in environment.folders() {
            if let Err(error) = std::fs::create_dir_all(dir) {
                tracing::warn!("cannot create {}: {error}", dir.display());
            }
        }
        let pending = environment.pending();
        if pending.is_empty() {
            return Ok(None);
        }
        let mut completion = memo::completion(pending, &self.contents, self.settings)?;
        let failure = completion.failure.clone();
        if let Some(cause) = failure.as_ref().filter(|_| pending.is_essential()) {
            return Err(anyhow!("cannot look into the packages: {cause}"));
        }
        if self.settings.is_offline() {
            for path in completion.give_up_on_optional(pending) {
                tracing::warn!("leaving out {}, since it is not in the cache folder", path.name());
            }
        }
        environment.apply(completion);
        Ok(failure)
    }
}

impl Lookups for Reader<'_> {
    fn resolve(&self, name: &str) -> Result<Environment, String> {
        resolve(&self.indexes, name).map(|resolved| resolved.environment)
    }

    fn read_shell(&self, path: &StorePath) -> Result<String, String> {
        narfs_environments::internal::Contents::read(&self.contents, path, "")
    }

    fn merged_dir(&self, paths: &[StorePath], is_whole: bool) -> PathBuf {
        memo::side_folder(self.settings, memo::MERGED_DIR, (paths, is_whole))
    }
}
