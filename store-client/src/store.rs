use std::sync::Arc;

use async_trait::async_trait;

use crate::Source;

/// A source, or a composition of sources. Every [`Source`] is a store.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// The store's sources, in the order in which they were configured.
    fn sources(self: Arc<Self>) -> Vec<Arc<dyn Source>>;

    /// The ways to get a path, in the order in which to try them.
    async fn routes(self: Arc<Self>) -> Vec<Route>;
}

/// A source to ask, and the sources that get a copy of each verified path from it.
#[derive(Clone)]
#[non_exhaustive]
pub struct Route {
    /// The source to ask.
    pub source: Arc<dyn Source>,
    /// The sources to write through to.
    pub copy_to: Vec<Arc<dyn Source>>,
}

impl Route {
    /// A route with no write-through.
    pub fn new(source: Arc<dyn Source>) -> Self {
        Self { source, copy_to: Vec::new() }
    }
}

#[async_trait]
impl<S: Source> Store for S {
    fn sources(self: Arc<Self>) -> Vec<Arc<dyn Source>> {
        vec![self]
    }

    async fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![Route::new(self)]
    }
}
