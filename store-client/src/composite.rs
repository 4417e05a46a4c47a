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
        // A priority may cost a request, and a lone member needs none.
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

/// A source that is named twice is asked once, in its first place.
fn distinct<T>(items: impl Iterator<Item = T>, source: fn(&T) -> &Arc<dyn Source>) -> Vec<T> {
    items.fold(Vec::new(), |mut kept, item| {
        if !kept.iter().any(|earlier| Arc::ptr_eq(source(earlier), source(&item))) {
            kept.push(item);
        }
        kept
    })
}
