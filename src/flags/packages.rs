use std::path::PathBuf;

use anyhow::{Context, Result};
use narfs_config::{Settings, builtin_stores, redact};
use narfs_environments::{Environment, IndexLocation, PackageIndex, current_system};
use narfs_types::StorePath;

#[derive(Debug, Clone, clap::Args)]
pub struct PackageFlags {
    /// A package, by its attribute or one of its commands (repeatable)
    #[arg(short = 'p', long = "package", value_name = "NAME")]
    pub packages: Vec<String>,
    /// The packages of this narfs.lock, devbox.lock, Flox manifest.lock or Nix manifest.json, or of
    /// what `nix print-dev-env --json` or `nix build --json` printed
    #[arg(long, value_name = "FILE")]
    pub env: Option<PathBuf>,
}

impl PackageFlags {
    pub fn is_empty(&self) -> bool {
        self.packages.is_empty() && self.env.is_none()
    }

    /// The store paths of all packages. No thread is left running.
    pub fn store_paths(&self, settings: &Settings) -> Result<Vec<StorePath>> {
        let mut environment = Environment::default();
        self.add_to(&mut environment, settings).map(|()| environment.packages().to_vec())
    }

    /// Adds the named packages, and then those of the file. No thread is left running.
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
            index.resolve(name)?.into_iter().for_each(|path| environment.add_package(path));
        }
        if let Some(file) = &self.env {
            let from_file = Environment::read(file, &system)
                .with_context(|| format!("--env {}", file.display()))?;
            for part in from_file.left_out() {
                tracing::warn!("{}: leaving out {part}", file.display());
            }
            environment.append(from_file);
        }
        Ok(())
    }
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
