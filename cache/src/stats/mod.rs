//! The running record of what the cache does, and of how its sources fare.

mod link;
mod status;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use narfs_store_client::{Meter, Source};
use narfs_types::StorePath;
use parking_lot::Mutex;

use link::Link;
pub use status::{DownloadStatus, ErrorRecord, SourceStatus, Status};

const KEPT_ERRORS: usize = 20;
/// For how long after a failure a source is asked last.
const DISGRACE: Duration = Duration::from_secs(30);

/// The running record behind a [`Status`].
#[derive(Default)]
pub struct Stats {
    pub counts: Mutex<Status>,
    sources: Mutex<Vec<Health>>,
    downloads: Mutex<BTreeMap<u64, (DownloadStatus, Meter)>>,
}

struct Health {
    source: Arc<dyn Source>,
    status: SourceStatus,
    failed_at: Option<Instant>,
    link: Link,
    ignores_ranges: bool,
    meter: Meter,
}

/// Shows a download in the status for as long as it lives.
pub struct Progress {
    stats: Arc<Stats>,
    id: u64,
    pub meter: Meter,
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.stats.downloads.lock().remove(&self.id);
    }
}

impl Stats {
    pub fn snapshot(&self) -> Status {
        let mut status = self.counts.lock().clone();
        for health in self.sources.lock().iter() {
            let bytes_downloaded = health.meter.get();
            status.bytes_downloaded += bytes_downloaded;
            status.sources.push(SourceStatus { bytes_downloaded, ..health.status.clone() });
        }
        for (download, meter) in self.downloads.lock().values() {
            status.downloads.push(DownloadStatus { bytes: meter.get(), ..download.clone() });
        }
        status
    }

    /// Logs an error that a caller is about to get.
    pub fn report(&self, error: &impl ToString) {
        let message = error.to_string().replace(char::is_control, " ");
        tracing::error!("{message}");
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let mut counts = self.counts.lock();
        counts.failed_fetches += 1;
        if counts.errors.len() == KEPT_ERRORS {
            counts.errors.pop_front();
        }
        counts
            .errors
            .push_back(ErrorRecord { time, message: message.chars().take(2000).collect() });
    }

    pub fn begin_download(
        self: &Arc<Self>,
        path: &StorePath,
        source: &str,
        total: u64,
    ) -> Progress {
        let status =
            DownloadStatus { path: path.clone(), source: source.to_owned(), bytes: 0, total };
        let (mut downloads, meter) = (self.downloads.lock(), Meter::default());
        let id = downloads.last_key_value().map_or(0, |(id, _)| id + 1);
        downloads.insert(id, (status, meter.clone()));
        Progress { stats: self.clone(), id, meter }
    }

    pub fn meter(&self, source: &Arc<dyn Source>) -> Meter {
        self.with_health(source, |health| health.meter.clone())
    }

    pub fn answered(&self, source: &Arc<dyn Source>) {
        self.with_health(source, |health| (health.status.healthy, health.failed_at) = (true, None));
    }

    /// `is_outage` tells a source that is down from one bad answer.
    pub fn failed(&self, source: &Arc<dyn Source>, cause: String, is_outage: bool) {
        self.with_health(source, |health| {
            health.status.errors += 1;
            health.status.healthy = false;
            health.status.last_error = Some(cause);
            health.failed_at = is_outage.then(Instant::now);
        });
    }

    pub fn is_down(&self, source: &Arc<dyn Source>) -> bool {
        self.with_health(source, |health| {
            health.failed_at.is_some_and(|at| at.elapsed() < DISGRACE)
        })
    }

    pub fn measure(&self, source: &Arc<dyn Source>, note: impl FnOnce(&mut Link)) {
        self.with_health(source, |health| note(&mut health.link));
    }

    /// The link of the source with this name, or else of the first.
    pub fn link(&self, name: &str) -> Link {
        let sources = self.sources.lock();
        sources
            .iter()
            .find(|health| health.status.name == name)
            .or(sources.first())
            .map(|health| health.link)
            .unwrap_or_default()
    }

    pub fn note_no_ranges(&self, source: &Arc<dyn Source>) {
        if !self.with_health(source, |health| std::mem::replace(&mut health.ignores_ranges, true)) {
            tracing::warn!("{} ignores ranges, so its NARs are fetched whole", source.name());
        }
    }

    pub fn ignores_ranges(&self, source: &Arc<dyn Source>) -> bool {
        self.with_health(source, |health| health.ignores_ranges)
    }

    fn with_health<T>(&self, source: &Arc<dyn Source>, action: impl FnOnce(&mut Health) -> T) -> T {
        let mut sources = self.sources.lock();
        let known = sources.iter().position(|health| Arc::ptr_eq(&health.source, source));
        let place = known.unwrap_or_else(|| {
            let name = source.name().to_owned();
            let status = SourceStatus {
                name,
                healthy: true,
                errors: 0,
                last_error: None,
                bytes_downloaded: 0,
            };
            sources.push(Health {
                source: source.clone(),
                status,
                failed_at: None,
                link: Link::default(),
                ignores_ranges: false,
                meter: Meter::default(),
            });
            sources.len() - 1
        });
        action(&mut sources[place])
    }
}
