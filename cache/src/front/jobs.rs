//! What the cache does for a job's guesses.

use std::ops::Range;

use narfs_types::{PathInfo, StorePath};

use crate::policy::link::Link;
use crate::queue::{Allowance, Priority, Requester, Urgency};
use crate::stats::Notice;
use crate::{Cache, View, Wanted};

/// How much of a path is wanted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Need {
    /// Its info, from its entry or else from a source.
    Info,
    /// Its tree, which may be unverified.
    Tree,
    /// Its entry, with these bytes of the NAR.
    Bytes(Vec<Range<u64>>),
    /// Its entry, with all of the NAR.
    Whole,
}

/// Something that a job is likely to need.
pub struct Want {
    /// The path.
    pub path: StorePath,
    /// How much of it.
    pub need: Need,
    /// At most [`Priority::Likely`] counts.
    pub priority: Priority,
    /// Is asked before any NAR or frames are downloaded.
    pub allowance: Allowance,
}

/// What a [`Want`] has brought.
pub enum Fetched {
    /// The answer to [`Need::Info`].
    Info(Box<PathInfo>),
    /// The answer to any other need.
    Tree(View),
}

/// These serve narfs's own crates.
#[doc(hidden)]
impl Cache {
    /// A handle with figures of its own, which count towards the cache's too. `observer` must not block.
    pub fn for_job(&self, observer: impl Fn(Notice, &PathInfo) + Send + Sync + 'static) -> Self {
        Self { stats: self.stats.for_job(Box::new(observer)), ..self.clone() }
    }

    /// Fetches on a guess, behind all that is demanded. It tries once, logs no error, blames no
    /// source and evicts nothing. Dropping it cancels the work, unless others want that too.
    pub async fn guess(&self, want: Want) -> Option<Fetched> {
        let Want { path, need, priority, allowance } = want;
        let urgency = Urgency::new(priority.min(Priority::Likely));
        let by = Requester { stats: self.stats.clone(), urgency, allowance: Some(allowance) };
        let (paths, hash) = (&self.paths, path.hash());
        let mut wanted = Wanted::ahead(&path);
        let view = match need {
            Need::Info => {
                let info = match self.local.run(move |local| local.trusted_info(hash)).await {
                    Ok(info) => info,
                    Err(_) => paths.offer(hash, &by).await.ok()?.info().clone(),
                };
                return Some(Fetched::Info(info.into()));
            }
            Need::Tree => paths.tree(&wanted, &by).await.ok()?,
            // A bundle has what its job needs, and the sources are to be left alone.
            _ if paths.bundles.info(hash).await.is_some() => return None,
            Need::Bytes(ranges) => {
                let entry = paths.entry(&wanted, &by).await.ok()?;
                View::Entry(paths.with_bytes(entry, &ranges, &by).await.ok()?)
            }
            Need::Whole => {
                wanted.in_part = false;
                View::Entry(paths.entry(&wanted, &by).await.ok()?)
            }
        };
        Some(Fetched::Tree(view))
    }

    /// Notes that a program has read from a path, so that a guess at it was right. Never waits.
    pub fn note_read(&self, path: &StorePath) {
        self.stats.note_read(path);
    }

    /// The link to the source that has sent the most, or at first to the farthest. Never waits.
    pub fn link(&self) -> Link {
        let links = self.paths.sources().all().into_iter().map(|it| (it.meter.get(), it.link()));
        let most_used = links.max_by_key(|(bytes, link)| (*bytes, link.round_trip()));
        most_used.map(|(_, link)| link).unwrap_or_default()
    }
}

impl Cache {
    /// Whether any source is so far that asking it ahead of need pays.
    pub fn looks_ahead(&self) -> bool {
        self.sources().iter().any(|source| source.lookahead() > 0)
    }
}
