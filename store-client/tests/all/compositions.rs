//! The order in which chains and combined stores ask their sources, and where copies go.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use narfs_store_client::{
    BinaryCache, Chain, Combined, Memory, Meter, NarStream, Offer, Source, SourceOptions, Store,
    StoreError,
};
use narfs_types::StorePathHash;

use crate::{folder, path};

/// An empty, read-only source that counts the requests for its priority.
struct Ranked {
    name: String,
    priority: i64,
    requests: AtomicUsize,
}

#[async_trait]
impl Source for Ranked {
    fn name(&self) -> &str {
        &self.name
    }

    async fn offer(&self, _: StorePathHash) -> Result<Option<Offer>, StoreError> {
        Ok(None)
    }

    async fn nar(&self, _: &Offer, _: Meter) -> Result<NarStream, StoreError> {
        Err(StoreError::permanent("it is empty"))
    }

    async fn priority(&self) -> i64 {
        self.requests.fetch_add(1, Ordering::Relaxed);
        self.priority
    }
}

fn ranked(name: &str, priority: i64) -> Arc<Ranked> {
    Arc::new(Ranked { name: name.into(), priority, requests: AtomicUsize::new(0) })
}

fn chain(members: Vec<Arc<dyn Store>>) -> Arc<dyn Store> {
    Arc::new(Chain::new(members))
}

fn combined(near: Arc<dyn Store>, far: Arc<dyn Store>) -> Arc<dyn Store> {
    Arc::new(Combined::new(near, far))
}

/// Describes each route as its source, followed by `>` and each source that gets a copy.
async fn routes(store: Arc<dyn Store>) -> Vec<String> {
    let describe = |route: &narfs_store_client::Route| {
        let sources = [&route.source].into_iter().chain(&route.copy_to);
        sources.map(|source| source.name()).collect::<Vec<_>>().join(" > ")
    };
    store.routes().await.iter().map(describe).collect()
}

#[tokio::test]
async fn a_chain_is_asked_by_priority_and_ties_keep_their_order() {
    let store = chain(vec![ranked("c", 40), ranked("b", 10), ranked("a", 40), ranked("d", -1)]);
    assert_eq!(routes(store.clone()).await, ["d", "b", "c", "a"]);
    let configured: Vec<_> = store.sources().iter().map(|it| it.name().to_owned()).collect();
    assert_eq!(configured, ["c", "b", "a", "d"]);
}

#[tokio::test]
async fn a_nested_store_ranks_as_its_best_source_and_stays_together() {
    let nested = combined(ranked("near", 90), ranked("far", 10));
    assert_eq!(routes(chain(vec![ranked("other", 20), nested])).await, ["near", "far", "other"]);
}

#[tokio::test]
async fn a_source_that_is_listed_twice_is_asked_once() {
    let shared = ranked("shared", 0);
    let store = chain(vec![shared.clone(), combined(ranked("near", 0), shared)]);
    assert_eq!(routes(store.clone()).await, ["shared", "near"]);
    assert_eq!(store.sources().len(), 2);
}

#[tokio::test]
async fn a_chain_of_one_does_not_ask_for_a_priority() {
    let only = ranked("only", 0);
    assert_eq!(routes(chain(vec![only.clone()])).await, ["only"]);
    assert_eq!(only.requests.load(Ordering::Relaxed), 0);
}

#[tokio::test]
async fn far_sources_are_copied_to_the_first_writable_near_source() {
    let near = chain(vec![ranked("read-only", 0), Arc::new(Memory::default())]);
    let far = chain(vec![ranked("a", 0), ranked("b", 0)]);
    let expected = ["read-only", "memory://", "a > memory://", "b > memory://"];
    assert_eq!(routes(combined(near, far)).await, expected);
}

#[tokio::test]
async fn each_level_of_nested_combined_stores_gets_a_copy() {
    let dir = tempfile::tempdir().unwrap();
    let middle = Arc::new(folder(&dir.path().join("not yet created")));
    let store = combined(Arc::new(Memory::default()), combined(middle.clone(), ranked("far", 0)));
    assert_eq!(routes(store).await[2], format!("far > {} > memory://", middle.name()));
    // A write-through target counts as empty until its folder exists.
    assert!(middle.offer(path(1).hash()).await.unwrap().is_none());
}

#[tokio::test]
async fn a_cache_states_its_priority_unless_one_is_configured_and_a_failing_one_comes_last() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("nix-cache-info"), "Priority: 30\n").unwrap();
    assert_eq!(folder(dir.path()).priority().await, 30);
    let mut options = SourceOptions::default();
    options.priority = Some(5);
    assert_eq!(BinaryCache::folder(dir.path().into(), options).priority().await, 5);
    assert_eq!(folder(&dir.path().join("missing")).priority().await, i64::MAX);
}
