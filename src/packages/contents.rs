//! Looking into packages before there is a run.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use futures_util::{StreamExt, stream};
use narfs_cache::{Cache, FetchError, View, Wanted};
use narfs_config::Settings;
use narfs_environments::internal::{Contents, Presence};
use narfs_guard::{Effort, Packages};
use narfs_nar::{Index, NodeKind};
use narfs_types::{StorePath, text};
use tokio::runtime::Runtime;

use crate::open::{self, PrivateDir};
use crate::service::StoreLink;

const PARALLEL_PATHS: usize = 32;
const MAX_TEXT_MIB: u64 = 16;

/// A path is read from the folder that has it, or else through a cache of this process's own.
pub struct StoreContents<'a> {
    settings: &'a Settings,
    mount: Option<&'a Path>,
    sources: OnceCell<Result<Sources, String>>,
    trees: RefCell<BTreeMap<StorePath, View>>,
}

struct Sources {
    packages: Packages,
    /// Dropping it ends its threads.
    runtime: Runtime,
    _private_dir: PrivateDir,
}

impl Drop for Sources {
    fn drop(&mut self) {
        self.runtime.block_on(self.packages.cache.close());
    }
}

impl<'a> StoreContents<'a> {
    pub fn new(settings: &'a Settings, mount: Option<&'a Path>) -> Self {
        Self { settings, mount, sources: OnceCell::new(), trees: RefCell::default() }
    }

    pub fn mount(&self) -> Option<&Path> {
        self.mount
    }

    /// Where a path can be read as files.
    fn on_disk(&self, path: &StorePath) -> Option<PathBuf> {
        let of_host = || {
            let is_plain = |dir: &PathBuf| narfs_fs::find_mount(dir).is_err();
            let file = narfs_sandbox::host_store().filter(is_plain)?.join(path.base_name());
            file.symlink_metadata().is_ok().then_some(file)
        };
        self.mount.map(|point| point.join(path.base_name())).or_else(of_host)
    }

    fn sources(&self) -> Result<&Sources, String> {
        let open = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let private_dir = PrivateDir::for_cache_of(self.settings);
            let cache =
                runtime.block_on(async { open::cache(self.settings, private_dir.path()) })?;
            anyhow::Ok(Sources {
                packages: Packages { cache, layers: [].into() },
                runtime,
                _private_dir: private_dir,
            })
        };
        self.sources
            .get_or_init(|| open().map_err(|it| format!("{it:#}")))
            .as_ref()
            .map_err(Clone::clone)
    }

    fn for_each<T>(
        &self,
        paths: &[StorePath],
        on_disk: impl Fn(&Path) -> Result<T, String>,
        by_cache: impl AsyncFn(&Packages, &StorePath) -> Result<T, String>,
    ) -> Vec<Result<T, String>> {
        let files = Vec::from_iter(paths.iter().map(|path| self.on_disk(path)));
        let lazy = paths.iter().zip(&files).filter(|(_, file)| file.is_none()).map(|it| it.0);
        let mut answers = match lazy.clone().next().map(|_| self.sources()) {
            None => Vec::new(),
            Some(Err(cause)) => lazy.map(|_| Err(cause.clone())).collect(),
            Some(Ok(Sources { packages, runtime, .. })) => runtime.block_on(
                stream::iter(lazy)
                    .map(|path| by_cache(packages, path))
                    .buffered(PARALLEL_PATHS)
                    .collect(),
            ),
        }
        .into_iter();
        files
            .iter()
            .filter_map(|file| file.as_deref().map(&on_disk).or_else(|| answers.next()))
            .collect()
    }

    fn in_tree<T>(
        &self,
        path: &StorePath,
        file: &str,
        look: impl FnOnce(&Index, NodeKind<'_>) -> T,
    ) -> Option<T> {
        let trees = self.trees.borrow();
        let index = trees.get(path)?.tree().index();
        Some(look(index, node_at(index, file)?))
    }
}

fn node_at<'a>(index: &'a Index, file: &str) -> Option<NodeKind<'a>> {
    let number =
        file.split_terminator('/').try_fold(0, |dir, name| index.find(dir, name.as_bytes()))?;
    index.node(number).map(|node| node.kind)
}

impl Contents for StoreContents<'_> {
    fn presence(&self, paths: &[StorePath]) -> Vec<Presence> {
        if let Some(point) = self.mount {
            return paths.iter().map(|path| presence_in(point, path)).collect();
        }
        let on_disk = |_: &Path| Ok(Presence::Present { may_refer: true });
        let answers =
            self.for_each(paths, on_disk, async |Packages { cache, .. }, path| {
                match cache.info(path).await {
                    Ok(info) => Ok(Presence::Present {
                        may_refer: info.other_references().next().is_some(),
                    }),
                    Err(FetchError::NotFound(_)) if !self.settings.is_offline() => {
                        Ok(Presence::Absent)
                    }
                    Err(error) => Err(cache.explain(&error)),
                }
            });
        answers.into_iter().map(|answer| answer.unwrap_or_else(Presence::Unknown)).collect()
    }

    fn get_trees(&self, paths: &[StorePath], may_download: bool) -> Vec<Result<bool, String>> {
        self.for_each(
            paths,
            |root| match root {
                // Looking into a mount may download a whole path.
                _ if self.mount.is_some() && !may_download => Ok(false),
                // If that fails, later lookups must not count as absent.
                _ => match root.symlink_metadata() {
                    Ok(_) => Ok(true),
                    Err(error) => Err(format!("{}: {error}", root.display())),
                },
            },
            async |packages, path| {
                let view = match packages
                    .tree(path, if may_download { Effort::Any } else { Effort::Listing })
                    .await
                {
                    Err(_) if !may_download => return Ok(false),
                    view => view?,
                };
                self.trees.borrow_mut().insert(path.clone(), view);
                Ok(true)
            },
        )
    }

    fn has(&self, path: &StorePath, file: &str) -> bool {
        let on_disk =
            || self.on_disk(path).is_some_and(|root| root.join(file).symlink_metadata().is_ok());
        self.in_tree(path, file, |_, _| ()).is_some() || on_disk()
    }

    fn names_in(&self, path: &StorePath, file: &str) -> Vec<String> {
        if let Some(root) = self.on_disk(path) {
            let entries = root.join(file).read_dir().into_iter().flatten().flatten();
            return entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        }
        let names = self.in_tree(path, file, |index, kind| match kind {
            NodeKind::Directory { entries, .. } => {
                let names =
                    entries.filter_map(|number| str::from_utf8(index.node(number)?.name).ok());
                names.map(Into::into).collect()
            }
            _ => Vec::new(),
        });
        names.unwrap_or_default()
    }

    fn read(&self, path: &StorePath, file: &str) -> Result<String, String> {
        let bytes = match self.on_disk(path) {
            Some(root) => {
                let file = if file.is_empty() { root } else { root.join(file) };
                std::fs::File::open(&file)
                    .and_then(|opened| text::read_bytes(opened, MAX_TEXT_MIB))
                    .map_err(|error| format!("{}: {error}", file.display()))?
            }
            None => {
                let Sources { packages, runtime, .. } = self.sources()?;
                runtime.block_on(read_verified(&packages.cache, path, file))?
            }
        };
        Ok(String::from_utf8_lossy(&bytes).into())
    }
}

/// Unlike a lookup, a check downloads no NAR.
fn presence_in(point: &Path, path: &StorePath) -> Presence {
    let link = narfs_fs::find_mount(point)
        .and_then(|point| StoreLink::to_mount(&point))
        .map_err(anyhow::Error::from);
    match link.and_then(|link| link.check([path].into_iter())) {
        Ok(None) => Presence::Present { may_refer: true },
        Ok(Some(cause)) if cause == FetchError::NotFound(path.to_string()).to_string() => {
            Presence::Absent
        }
        Ok(Some(cause)) => Presence::Unknown(cause),
        Err(error) => Presence::Unknown(format!("{error:#}")),
    }
}

async fn read_verified(cache: &Cache, path: &StorePath, file: &str) -> Result<Vec<u8>, String> {
    let entry = cache.fetch(Wanted::in_part(path, None)).await.map_err(|it| cache.explain(&it))?;
    match node_at(entry.index(), file) {
        Some(NodeKind::File { offset, size, .. }) if size <= MAX_TEXT_MIB << 20 => cache
            .read(&entry, offset..offset + size)
            .await
            .map(Vec::from)
            .map_err(|it| cache.explain(&it)),
        // A tree of links, as `symlinkJoin` makes, has these files of its parts.
        Some(NodeKind::Symlink(_)) if !file.is_empty() => Ok(Vec::new()),
        _ => Err(format!("{path}/{file} is no file of at most {MAX_TEXT_MIB} MiB")),
    }
}
