use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::join_all;

use crate::{Route, Source, Store};

/// Several stores, asked in order of priority. Ties keep the order in which they were given.
pub struct Chain {
    members: Vec<Arc<dyn Store>>,
}

impl Chain {
    /// A chain of `members`.
    pub fn new(members: Vec<Arc<dyn Store>>) -> Self {
        Self { members }
    }
}

#[async_trait]
impl Store for Chain {
    fn sources(self: Arc<Self>) -> Vec<Arc<dyn Source>> {
        distinct(self.members.iter().cloned().flat_map(Store::sources), |source| source)
    }

    async fn routes(self: Arc<Self>) -> Vec<Route> {
        // Learning a priority may cost a request, and a single member needs no ranking.
        if let [only] = &self.members[..] {
            return only.clone().routes().await;
        }
        let ranked = self.members.iter().map(|member| async {
            let routes = member.clone().routes().await;
            let priorities = join_all(routes.iter().map(|route| route.source.priority())).await;
            (priorities.into_iter().min(), routes)
        });
        let mut ranked = join_all(ranked).await;
        ranked.sort_by_key(|(priority, _)| *priority);
        distinct(ranked.into_iter().flat_map(|(_, routes)| routes), |route| &route.source)
    }
}

/// Keeps only the first item for each source, so that no source is asked twice.
fn distinct<T>(items: impl Iterator<Item = T>, source: fn(&T) -> &Arc<dyn Source>) -> Vec<T> {
    items.fold(Vec::new(), |mut kept, item| {
        if !kept.iter().any(|earlier| Arc::ptr_eq(source(earlier), source(&item))) {
            kept.push(item);
        }
        kept
    })
}

/// A pair of stores. `near` is read first, and verified paths from `far` are written through to it.
pub struct Combined {
    near: Arc<dyn Store>,
    far: Arc<dyn Store>,
    /// The first writable source of `near`.
    target: Option<Arc<dyn Source>>,
}

impl Combined {
    /// Combines two stores. If no source of `near` is writable, nothing is written through.
    pub fn new(near: Arc<dyn Store>, far: Arc<dyn Store>) -> Self {
        let target = near.clone().sources().into_iter().find(|source| source.writer().is_some());
        if let Some(writer) = target.as_ref().and_then(|source| source.writer()) {
            writer.expect_writes();
        }
        Self { near, far, target }
    }
}

#[async_trait]
impl Store for Combined {
    fn sources(self: Arc<Self>) -> Vec<Arc<dyn Source>> {
        distinct([&self.near, &self.far].into_iter().cloned().flat_map(Store::sources), |source| {
            source
        })
    }

    async fn routes(self: Arc<Self>) -> Vec<Route> {
        let (near, mut far) = tokio::join!(self.near.clone().routes(), self.far.clone().routes());
        if let Some(target) = &self.target {
            for route in &mut far {
                route.copy_to.push(target.clone());
            }
        }
        distinct(near.into_iter().chain(far), |route| &route.source)
    }
}
