//! Whether a source lets narfs look into a path without downloading it.

use narfs_cache::Listings;
use narfs_config::Settings;
use narfs_store_client::{Meter, Offer, SignedIndex, Source, UnsignedListing};
use narfs_types::{StorePath, StorePathHash};

const MAX_SAMPLES: usize = 8;
const COST: &str = "so every look into a path downloads all of it, as when a shell searches PATH";

/// An HTTP cache cannot be listed, so it is asked about paths that are named or cached.
pub fn samples(settings: &Settings, named: &[StorePath]) -> Vec<StorePathHash> {
    let cache = crate::open::as_it_is(settings).ok();
    let cached = cache.and_then(|cache| cache.entry_versions().ok()).unwrap_or_default();
    let cached = cached.into_iter().map(|(hash, _)| hash).take(MAX_SAMPLES);
    named.iter().map(StorePath::hash).chain(cached).collect()
}

pub async fn describe(
    source: &dyn Source,
    mode: Option<Listings>,
    samples: &[StorePathHash],
) -> String {
    let Some(files) = source.file_access() else {
        return format!(
            "it has no listings, {COST}; if it is far, `narfs publish` its paths to a binary cache"
        );
    };
    let mut samples = samples.to_vec();
    if let Some(cache) = source.binary_cache() {
        samples.extend(cache.any_path().await);
    }
    for hash in samples {
        let Ok(Some(offer)) = source.offer(hash).await else { continue };
        if matches!(&offer, Offer::NarInfo(narinfo) if SignedIndex::url_in(narinfo).is_some()) {
            return "it has signed indexes, which do all that listings do".into();
        }
        let file = UnsignedListing::fetch(files, hash, &Meter::default()).await;
        let tree = file.and_then(|it| it.map(|it| it.decode(offer.info().nar_size)).transpose());
        return match (tree, mode.unwrap_or_else(|| Listings::default_for(source))) {
            (Err(error), _) => format!("its listings cannot be read ({error}), {COST}"),
            (Ok(None), _) => format!(
                "it has no listings, {COST}; its owner can add them with `narfs publish`, \
                 or Nix's `write-nar-listing=true`"
            ),
            (Ok(Some(_)), Listings::Off) => {
                format!("it has listings, but they are off, {COST}; pass `--listings probe`")
            }
            (Ok(Some(_)), mode) => format!("it has listings, used in the mode {}", mode.name()),
        };
    }
    "to see whether it has listings, name one of its paths: `narfs doctor STOREPATH`".into()
}
