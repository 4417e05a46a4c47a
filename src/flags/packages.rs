use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use narfs_config::Settings;
use narfs_environments::{Environment, Lock, current_system};
use narfs_types::StorePath;

use crate::packages::{Reader, Without, flakes};

#[derive(Debug, Clone, Default, clap::Args)]
pub struct PackageFlags {
    /// A package, such as jq or python3@3.11 (repeatable)
    ///
    /// Name it by its attribute, by ATTRIBUTE@VERSION, by one of its commands, or as FLAKE#NAME.
    #[arg(short = 'p', long = "package", value_name = "NAME")]
    pub packages: Vec<String>,
    /// The development shell of this flake (repeatable)
    ///
    /// REF#NAME selects another shell, or a package.
    #[arg(long, value_name = "REF")]
    pub flake: Vec<String>,
    /// The packages of this lock file (repeatable)
    ///
    /// It may be a narfs.lock, devbox.json, devbox.lock, Flox manifest.lock, Nix manifest.json or
    /// …-env store path, or what `nix print-dev-env --json` or `nix build --json` printed.
    #[arg(long, value_name = "FILE")]
    pub env: Vec<PathBuf>,
    /// Leave this package out, and make its known commands fail (repeatable)
    #[arg(long, value_name = "NAME", hide_short_help = true)]
    pub without: Vec<String>,
    /// A narfs.lock that nobody has named. It is read as nothing else, and so has no hook.
    #[arg(skip)]
    pub found_lock: Option<PathBuf>,
}

impl PackageFlags {
    pub fn is_empty(&self) -> bool {
        self.names().next().is_none() && self.files().next().is_none()
    }

    /// If nothing is named, takes the narfs.lock in the working folder or the nearest one above it.
    pub fn or_nearest_lock(&mut self) {
        let dir = std::env::current_dir().ok().filter(|_| self.is_empty());
        let mut files =
            dir.iter().flat_map(|dir| dir.ancestors()).map(|dir| dir.join(Lock::FILE_NAME));
        self.found_lock = files.find(|file| file.symlink_metadata().is_ok());
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.packages.iter().cloned().chain(self.flake.iter().map(|it| flakes::name_of(it)))
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.env.iter().chain(&self.found_lock)
    }

    /// The files whose change is likely to change the environment.
    pub fn files_to_watch(&self) -> Vec<PathBuf> {
        let mut all = Vec::from_iter(self.files().cloned());
        for pair in [["devbox.json", "devbox.lock"], ["devbox.lock", "devbox.json"]] {
            all.extend(
                self.env
                    .iter()
                    .filter(|it| it.ends_with(pair[0]))
                    .map(|it| it.with_file_name(pair[1])),
            );
        }
        for dir in
            self.names().filter(|it| flakes::is_flake(it)).filter_map(|it| flakes::folder_of(&it))
        {
            all.extend(["flake.nix", "flake.lock"].map(|name| dir.join(name)));
        }
        all
    }

    /// Does what has to come before a mount starts.
    pub fn prepare(&self, settings: &Settings) -> Result<()> {
        if self.names().any(|name| flakes::is_flake(&name)) {
            flakes::prepare(settings)
        } else {
            Ok(())
        }
    }

    /// Every store path that the environment names. No thread is left running.
    pub fn store_paths(&self, settings: &Settings) -> Result<Vec<StorePath>> {
        let (mut environment, system) = (Environment::default(), current_system());
        self.add_to(&mut environment, settings, None)?;
        environment.widen_to_all_paths();
        Reader::new(settings, &system, None).complete(&mut environment)?;
        Ok(environment.packages().to_vec())
    }

    /// Adds the named packages, and then those of the files. No thread is left running.
    pub fn add_to(
        &self,
        environment: &mut Environment,
        settings: &Settings,
        mount: Option<&Path>,
    ) -> Result<()> {
        self.prepare(settings)?;
        let (system, mut named) = (current_system(), Environment::default());
        let (reader, mut without) =
            (Reader::new(settings, &system, mount), Without::new(&self.without));
        for name in self.names().filter(|name| !without.takes(name)) {
            named.append(reader.name(&name)?);
        }
        let mut parts = vec![(Path::new(""), named)];
        for file in &self.env {
            parts.push((file, reader.file(file)?));
        }
        if let Some(file) = &self.found_lock {
            parts
                .push((file, reader.found_lock(file).with_context(|| file.display().to_string())?));
        }
        for (file, mut part) in parts {
            part.left_out()
                .iter()
                .for_each(|it| tracing::warn!("{}: leaving out {it}", file.display()));
            without.remove_from(&mut part);
            // The same failure stops a run, and is reported there.
            if let Some(cause) = reader.complete(&mut part)? {
                tracing::debug!("cannot look into the packages: {cause}");
            }
            environment.append(part);
        }
        without.finish(environment, settings)
    }
}
