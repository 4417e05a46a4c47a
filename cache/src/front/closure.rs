use std::collections::{BTreeMap, HashSet};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use narfs_types::{PathInfo, StorePath};

use crate::{Cache, FetchError};

/// More connections to a daemon on this machine cost more to open than they save.
const MIN_PARALLEL_QUERIES: usize = 2;

impl Cache {
    /// How many paths are worth fetching at once: enough for the processors, and for a long link.
    pub fn useful_parallelism(&self) -> usize {
        let processors = std::thread::available_parallelism().map_or(2, |count| count.get());
        let far = self.paths.sources().all().into_iter().filter(|it| !it.link().is_known_short());
        let for_links = far.map(|it| it.source.lookahead() * 2).max();
        (processors + 1).max(for_links.unwrap_or(0)).min(16)
    }

    /// The infos of `roots` and of all that they refer to, each after its references.
    pub async fn closure(&self, roots: &[StorePath]) -> Result<Vec<PathInfo>, FetchError> {
        let mut infos = BTreeMap::new();
        let mut failure = None;
        self.walk_closure(roots, |found| match found {
            Ok(info) => drop(infos.insert(info.path.clone(), info)),
            Err(error) => drop(failure.get_or_insert(error)),
        })
        .await;
        failure.map_or_else(|| Ok(references_first(infos)), Err)
    }

    /// The infos of just `paths`, each after those among them that it refers to.
    pub async fn in_order(&self, paths: &[StorePath]) -> Result<Vec<PathInfo>, FetchError> {
        let mut infos = BTreeMap::new();
        for path in paths {
            infos.insert(path.clone(), self.info(path).await?);
        }
        Ok(references_first(infos))
    }

    /// Shows each path of the closure to `visit` as its info arrives, or fails to.
    pub async fn walk_closure(
        &self,
        roots: &[StorePath],
        mut visit: impl FnMut(Result<PathInfo, FetchError>),
    ) {
        let width = self
            .sources()
            .iter()
            .map(|source| source.lookahead())
            .fold(MIN_PARALLEL_QUERIES, usize::max);
        let mut seen = HashSet::new();
        let mut queued: Vec<_> =
            roots.iter().filter(|path| seen.insert((*path).clone())).cloned().collect();
        let mut asked = FuturesUnordered::new();
        loop {
            while asked.len() < width
                && let Some(path) = queued.pop()
            {
                asked.push(async move { self.info(&path).await });
            }
            let Some(found) = asked.next().await else { return };
            let references = found.iter().flat_map(|info| &info.references);
            queued.extend(references.filter(|path| seen.insert((*path).clone())).cloned());
            visit(found);
        }
    }
}

/// Uses a stack of its own, since a chain of references can be as long as the closure.
fn references_first(mut infos: BTreeMap<StorePath, PathInfo>) -> Vec<PathInfo> {
    let mut ordered = Vec::with_capacity(infos.len());
    let opened = |info: PathInfo| (info.references.clone().into_iter(), info);
    while let Some((_, first)) = infos.pop_first() {
        let mut stack = vec![opened(first)];
        while let Some((references, _)) = stack.last_mut() {
            match references.find_map(|path| infos.remove(&path)) {
                Some(info) => stack.push(opened(info)),
                None => ordered.extend(stack.pop().map(|(_, info)| info)),
            }
        }
    }
    ordered
}
