use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::LazyLock;
use std::time::Duration;

use narfs_types::{NarHash, ParseError, PathInfo, SecretKey, StorePath, TrustPolicy};

use crate::{Entry, Listings, View};

const MEMORY_LIMIT: u64 = 512 << 20;
/// The job that narfs serves often lives in the same cgroup, and needs most of its memory.
const SHARE_OF_CGROUP: u64 = 4;

/// How to open a [`Cache`](crate::Cache).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CacheOptions {
    /// The folder. It is created if need be, and may be read-only.
    pub dir: PathBuf,
    /// Whether to leave the folder as it is, even if it is missing or could be written to.
    pub read_only: bool,
    /// Where fetched paths go if `dir` is read-only. The caller removes it afterwards.
    pub private_dir: Option<PathBuf>,
    /// The bound on the disk space of the entries.
    pub size_limit: u64,
    /// The budget for decoders, buffers and trees. Downloads wait for it, and one can always run.
    pub memory_limit: u64,
    /// Which paths are accepted.
    pub policy: TrustPolicy,
    /// Signs what is written to a store.
    pub secret_key: Option<SecretKey>,
    /// How long a download, ours or another process's, may hardly move before it is taken over.
    pub timeout: Duration,
    /// How far unsigned listings are believed. With `None`, each source has its default.
    pub listings: Option<Listings>,
    /// Whether the jobs that use the cache fetch ahead on a guess.
    pub prefetch: Prefetch,
}

impl CacheOptions {
    /// The default bound: 10 GiB.
    pub const DEFAULT_SIZE_LIMIT: u64 = 10 << 30;

    /// The defaults.
    pub fn new(dir: PathBuf, policy: TrustPolicy) -> Self {
        Self {
            dir,
            read_only: false,
            private_dir: None,
            size_limit: Self::DEFAULT_SIZE_LIMIT,
            memory_limit: Self::default_memory_limit(),
            policy,
            secret_key: None,
            timeout: Duration::from_secs(30),
            listings: None,
            prefetch: Prefetch::Auto,
        }
    }

    /// 512 MiB, or a quarter of the limit of this process's cgroup if that is less.
    pub fn default_memory_limit() -> u64 {
        static LIMIT: LazyLock<u64> = LazyLock::new(|| {
            let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
            let limit = cgroup_limit(&membership, |file| fs::read_to_string(file).ok());
            limit.map_or(MEMORY_LIMIT, |limit| MEMORY_LIMIT.min(limit / SHARE_OF_CGROUP))
        });
        *LIMIT
    }
}

/// Whether jobs fetch ahead on a guess. A profile or a bundle that a job is given is used either way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Prefetch {
    /// They do, within a budget.
    Auto,
    /// Only what a program asks for is fetched.
    Off,
}

impl Prefetch {
    /// Its name in the settings.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Off => "off",
        }
    }
}

impl FromStr for Prefetch {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut modes = [Self::Auto, Self::Off].into_iter();
        let mode = modes.find(|mode| mode.name().eq_ignore_ascii_case(text.trim()));
        mode.ok_or_else(|| ParseError::new("use of prefetching", text, "expected auto or off"))
    }
}

/// The lowest memory limit of the cgroups in `membership` and of their ancestors.
fn cgroup_limit(membership: &str, read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let files = membership.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, name) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        Some(Path::new(group).ancestors().map(move |group| Path::new(root).join(group).join(name)))
    });
    files.flatten().filter_map(|file| read(&file)?.trim().parse().ok()).min()
}

/// What exactly a caller wants.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Wanted {
    /// The path.
    pub path: StorePath,
    /// The build that was seen before. Two sources can hold different builds under one name.
    pub nar_hash: Option<NarHash>,
    /// Whether nobody is waiting for it, so that it yields to the fetches that are waited for.
    pub in_background: bool,
    /// Whether a signed index is enough for now, so that [`Cache::read`](crate::Cache::read)
    /// fetches what is read.
    pub in_part: bool,
}

impl From<StorePath> for Wanted {
    fn from(path: StorePath) -> Self {
        Self { path, nar_hash: None, in_background: false, in_part: false }
    }
}

impl Wanted {
    /// Any part of one build, or of whichever there is.
    #[doc(hidden)]
    pub fn in_part(path: &StorePath, nar_hash: Option<NarHash>) -> Self {
        Self { nar_hash, in_part: true, ..path.clone().into() }
    }

    /// Any part, which nobody waits for.
    pub(crate) fn ahead(path: &StorePath) -> Self {
        Self { in_background: true, ..Self::in_part(path, None) }
    }

    /// The whole of the build that `info` describes.
    pub(crate) fn build_of(info: &PathInfo) -> Self {
        Self { nar_hash: Some(info.nar_hash), ..info.path.clone().into() }
    }

    pub(crate) fn is_described_by(&self, info: &PathInfo) -> bool {
        info.path == self.path && self.nar_hash.is_none_or(|hash| hash == info.nar_hash)
    }

    pub(crate) fn is_answered_by(&self, view: &View) -> bool {
        match view {
            View::Entry(entry) => self.is_met_by(entry),
            _ => self.is_described_by(view.info()),
        }
    }

    pub(crate) fn is_met_by(&self, entry: &Entry) -> bool {
        self.is_described_by(entry.info()) && (self.in_part || entry.partial().is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_counts_in_both_kinds_of_cgroup() {
        let read = |file: &Path| {
            let text = match file.to_str()? {
                "/sys/fs/cgroup/jobs/one/memory.max" => "max\n",
                "/sys/fs/cgroup/jobs/memory.max" => "300\n",
                "/sys/fs/cgroup/memory.max" => "900\n",
                "/sys/fs/cgroup/memory/memory.limit_in_bytes" => "200\n",
                _ => return None,
            };
            Some(text.to_owned())
        };
        assert_eq!(cgroup_limit("0::/jobs/one\n", read), Some(300));
        assert_eq!(cgroup_limit("0::/\n", read), Some(900));
        assert_eq!(cgroup_limit("5:cpu:/a\n4:memory:/docker/a\n", read), Some(200));
        assert_eq!(cgroup_limit("5:cpu:/a\n", read), None);
    }
}
