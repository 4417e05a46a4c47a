//! The folders that a job has on PATH, under a name that follows from them.

use std::fmt;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use narfs_cache::Cache;
use narfs_types::{NarHash, StorePath};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

const DIR: &str = "search-paths";
/// A part has to fit in one request to a mount.
const MAX_PART_LEN: usize = 7000;
/// This is more than the longest PATH takes.
const MAX_PARTS: usize = 64;
const PARTS_IN_MEMORY: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const PARTS_ON_DISK: usize = 4096;

/// The name of a [`SearchPath`], or of its end from one [`Part`] on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SearchPathId(pub u64);

impl SearchPathId {
    /// An id has this many bits, so that an inode number has room for it.
    pub const BITS: u32 = 60;

    /// The id of these bytes.
    pub fn of(bytes: &[u8]) -> Self {
        let digest = NarHash::of(bytes).0;
        Self(u64::from_le_bytes(std::array::from_fn(|i| digest[i])) >> (u64::BITS - Self::BITS))
    }

    /// Reads what [`Display`](fmt::Display) has written.
    pub fn parse(name: &[u8]) -> Option<Self> {
        let id = Self(u64::from_str_radix(str::from_utf8(name).ok()?, 16).ok()?);
        (id.0 >> Self::BITS == 0 && id.to_string().as_bytes() == name).then_some(id)
    }
}

impl fmt::Display for SearchPathId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:015x}", self.0)
    }
}

/// Some folders of a search path, and the name of those that follow.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Part {
    folders: Vec<String>,
    rest: Option<SearchPathId>,
}

impl Part {
    fn text(&self) -> Vec<u8> {
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// The name of the search path that starts with it.
    pub fn id(&self) -> SearchPathId {
        SearchPathId::of(&self.text())
    }
}

/// The folders on a job's PATH that lie in the store, in order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SearchPath(Vec<String>);

impl SearchPath {
    /// Keeps those of `folders` that lie in the store, and that a line of text can name.
    pub fn new(folders: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let texts = folders.into_iter().filter_map(|it| it.as_ref().to_str().map(str::to_owned));
        let fits = |it: &String| it.len() < MAX_PART_LEN / 2 && !it.contains(char::is_control);
        Self(texts.filter(|it| StorePath::holding(it).is_some() && fits(it)).collect())
    }

    /// Its folders.
    pub fn folders(&self) -> &[String] {
        &self.0
    }

    /// Its name, and the parts that a mount must be told to know it by that.
    pub fn to_parts(&self) -> (SearchPathId, Vec<Part>) {
        let (mut parts, mut last) = (Vec::new(), Part { folders: Vec::new(), rest: None });
        let mut room = MAX_PART_LEN;
        for folder in self.0.iter().rev() {
            let len = folder.len() + folder.matches(['"', '\\']).count() + r#""","#.len();
            if len > room {
                let earlier = Part { folders: Vec::new(), rest: Some(last.id()) };
                parts.push(std::mem::replace(&mut last, earlier));
                room = MAX_PART_LEN;
            }
            room -= len;
            last.folders.insert(0, folder.clone());
        }
        let id = last.id();
        parts.push(last);
        (id, parts)
    }
}

/// The search paths that jobs have told a mount of. The cache folder keeps them for its next worker.
pub struct SearchPaths {
    cache: Cache,
    recent: Mutex<LruCache<SearchPathId, Arc<Part>>>,
}

impl SearchPaths {
    /// Those that are kept in this cache's folder.
    pub fn new(cache: Cache) -> Self {
        Self { cache, recent: Mutex::new(LruCache::sparse(PARTS_IN_MEMORY)) }
    }

    /// Adds a part. Blocks.
    pub fn add(&self, part: Part) {
        let id = part.id();
        if let Err(error) = self.write(id, &part) {
            tracing::debug!("cannot keep a job's search path: {error}");
        }
        self.recent.lock().put(id, part.into());
    }

    /// The search path with this name. Blocks.
    pub fn get(&self, id: SearchPathId) -> Option<SearchPath> {
        let (mut folders, mut next) = (Vec::new(), id);
        for _ in 0..MAX_PARTS {
            let part = self.part(next)?;
            folders.extend_from_slice(&part.folders);
            let Some(rest) = part.rest else { return Some(SearchPath::new(folders)) };
            next = rest;
        }
        None
    }

    fn part(&self, id: SearchPathId) -> Option<Arc<Part>> {
        let recent = self.recent.lock().get(&id).cloned();
        recent.or_else(|| {
            let part = Arc::new(self.read(id)?);
            self.recent.lock().put(id, part.clone());
            Some(part)
        })
    }

    fn file(&self, id: SearchPathId) -> PathBuf {
        self.cache.dir().join(DIR).join(id.to_string())
    }

    fn read(&self, id: SearchPathId) -> Option<Part> {
        let part: Part = serde_json::from_slice(&std::fs::read(self.file(id)).ok()?).ok()?;
        (part.id() == id).then_some(part)
    }

    fn write(&self, id: SearchPathId, part: &Part) -> io::Result<()> {
        if self.read(id).is_some() {
            return Ok(());
        }
        let dir = self.cache.side_folder(DIR)?;
        let mut files = Vec::from_iter(std::fs::read_dir(&dir)?.flatten());
        if files.len() >= PARTS_ON_DISK {
            files.sort_by_cached_key(|file| file.metadata().and_then(|it| it.modified()).ok());
            files[..PARTS_ON_DISK / 2].iter().for_each(|it| drop(std::fs::remove_file(it.path())));
        }
        // Other users of the folder may have the same packages.
        crate::write_whole(&self.file(id), &part.text(), 0o644)
    }
}

#[cfg(test)]
mod tests {
    use narfs_cache::CacheOptions;
    use narfs_types::TrustPolicy;

    use super::*;

    #[test]
    fn a_long_search_path_goes_in_short_parts_and_is_known_to_the_next_worker() {
        let dir = tempfile::tempdir().unwrap();
        let options = CacheOptions::new(dir.path().into(), TrustPolicy::new(Vec::new()));
        let open = || SearchPaths::new(Cache::open(options.clone(), None).unwrap());
        let folders = (0..2000).map(|number| format!("/nix/store/{number:032}-package/\"bin"));
        let search_path = SearchPath::new(folders.chain(["/usr/bin".into()]));
        assert_eq!(search_path.folders().len(), 2000);
        let (id, parts) = search_path.to_parts();
        assert!(parts.iter().all(|part| part.text().len() < MAX_PART_LEN + 100));
        assert_eq!(SearchPathId::parse(id.to_string().as_bytes()), Some(id));
        let last_part = open().file(parts[0].id());
        parts.into_iter().for_each(|part| open().add(part));
        assert_eq!(open().get(id), Some(search_path));

        std::fs::write(last_part, r#"{"folders":[],"rest":null}"#).unwrap();
        assert_eq!(open().get(id), None);
    }
}
