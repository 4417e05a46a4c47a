//! The indexes that the settings name.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Context, Result};
use narfs_cache::Cache;
use narfs_config::{Settings, builtin_stores, redact};
use narfs_environments::internal::{Indexes, VersionFile, VersionTable};
use narfs_environments::{IndexError, IndexLocation, PackageIndex};

type Loaded<T> = Result<Rc<T>, String>;

/// Loads each index of a system when it is first needed.
pub struct LoadedIndexes<'a> {
    settings: &'a Settings,
    system: &'a str,
    packages: OnceCell<Loaded<PackageIndex>>,
    versions: RefCell<BTreeMap<VersionFile, Loaded<VersionTable>>>,
}

impl<'a> LoadedIndexes<'a> {
    pub fn new(settings: &'a Settings, system: &'a str) -> Self {
        Self { settings, system, packages: OnceCell::new(), versions: RefCell::default() }
    }
}

impl Indexes for LoadedIndexes<'_> {
    fn packages(&self) -> Loaded<PackageIndex> {
        let load = || {
            package_index(self.settings, self.system).map(Rc::new).map_err(|it| format!("{it:#}"))
        };
        self.packages.get_or_init(load).clone()
    }

    fn versions(&self, file: VersionFile, is_optional: bool) -> Option<Loaded<VersionTable>> {
        if let Some(loaded) =
            self.versions.borrow().get(&file).filter(|it| is_optional || it.is_ok())
        {
            return Some(loaded.clone());
        }
        let (folder, is_offline) = (self.settings.version_index()?, self.settings.is_offline());
        let query = folder.find('?').filter(|_| folder.contains("://"));
        let (folder, query) = folder.split_at(query.unwrap_or(folder.len()));
        let place = format!("{}/{}{query}", folder.trim_end_matches('/'), file.name(self.system));
        let loaded = load(&place, self.settings, async |location, cache| {
            file.load(location, cache, is_offline, is_optional).await
        });
        let loaded = loaded
            .map(Rc::new)
            .map_err(|it| format!("the version index {}: {it:#}", redact(&place)));
        self.versions.borrow_mut().insert(file, loaded.clone());
        Some(loaded)
    }
}

pub fn package_index(settings: &Settings, system: &str) -> Result<PackageIndex> {
    let place = settings.package_index().replace("{system}", system);
    load(&place, settings, async |location, cache| {
        PackageIndex::load(location, cache, settings.is_offline()).await
    })
    .with_context(|| format!("the package index {}", redact(&place)))
}

fn load<T>(
    place: &str,
    settings: &Settings,
    load: impl AsyncFnOnce(&IndexLocation, &Cache) -> Result<T, IndexError>,
) -> Result<T> {
    let location = match place.contains("://") {
        true => {
            IndexLocation::Remote(place.into(), settings.remote_file(&builtin_stores(), place)?)
        }
        false => IndexLocation::File(place.into()),
    };
    let cache = crate::open::without_sources(settings)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(runtime.block_on(load(&location, &cache))?)
}
