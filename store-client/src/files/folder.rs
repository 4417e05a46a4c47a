use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Seek};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use rustix::fs::{AtFlags, CWD};

use super::{Body, Fetched, Files, inside_cache, watched, within};
use crate::{BinaryCache, FilePart, SourceOptions, StoreError};

struct Folder {
    name: String,
    dir: PathBuf,
    /// Reads have a timeout, since the folder may be on a network filesystem.
    timeout: Duration,
    expects_writes: AtomicBool,
}

impl BinaryCache {
    /// The cache in a folder: `file://`.
    pub fn folder(dir: PathBuf, options: SourceOptions) -> Self {
        let name = format!("file://{}", dir.display());
        Self::new(
            Folder { name, dir, timeout: options.timeout, expects_writes: AtomicBool::new(false) },
            options,
        )
    }
}

#[async_trait]
impl Files for Folder {
    fn name(&self) -> &str {
        &self.name
    }

    async fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> Result<Fetched<Body>, StoreError> {
        let (dir, path) = (self.dir.clone(), self.dir.join(inside_cache(name)?));
        let may_lack_dir = self.expects_writes.load(Ordering::Relaxed);
        let opened = tokio::task::spawn_blocking(move || match File::open(path) {
            Ok(file) => Ok(Some((file.metadata()?.len(), file))),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            Err(_) if may_lack_dir || dir.is_dir() => Ok(None),
            Err(_) => Err(io::Error::other("the cache's folder does not exist")),
        });
        let Some((len, file)) = within(self.timeout, opened).await??? else {
            return Ok(Fetched::Missing);
        };
        let is_range = range.is_some();
        let range = range.map_or(0..len, |range| range.start..range.end.min(len));
        let chunks =
            crate::nar_stream(Arc::new(FilePart::new(file, range.clone()))).map(|chunk| Ok(chunk?));
        Ok(Fetched::Found(Body {
            has_length: true,
            file_len: Some(len),
            chunks: watched(chunks, self.timeout),
            offset: range.start,
            is_range,
            encodings: Vec::new(),
        }))
    }

    fn lookahead(&self) -> usize {
        0
    }

    fn has_secure_link(&self) -> bool {
        true
    }

    async fn any_narinfo(&self) -> Option<String> {
        let dir = self.dir.clone();
        let found = tokio::task::spawn_blocking(move || {
            let names = fs::read_dir(dir).ok()?.flatten().map(|entry| entry.file_name());
            names.flat_map(|name| name.into_string()).find(|name| name.ends_with(".narinfo"))
        });
        within(self.timeout, found).await.ok()?.ok()?
    }

    fn local_files(&self) -> Vec<PathBuf> {
        vec![self.dir.clone()]
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn expect_writes(&self) {
        self.expects_writes.store(true, Ordering::Relaxed);
    }

    fn staging_file(&self) -> io::Result<File> {
        make_dir(&self.dir)?;
        tempfile::tempfile_in(&self.dir)
    }

    async fn put(&self, name: &str, contents: File) -> Result<(), StoreError> {
        let path = self.dir.join(inside_cache(name)?);
        let persisted = tokio::task::spawn_blocking(move || persist_file(contents, &path)).await?;
        persisted.map_err(|error| StoreError::from(error).context(name))
    }
}

fn persist_file(mut contents: File, path: &Path) -> io::Result<()> {
    let dir = path.parent().unwrap_or(path);
    let finish = |file: &File| {
        file.set_permissions(Permissions::from_mode(0o644)).and_then(|()| file.sync_all())
    };
    make_dir(dir)?;
    finish(&contents)?;
    let unnamed = format!("/proc/self/fd/{}", contents.as_raw_fd());
    let link =
        |name: &Path| Ok(rustix::fs::linkat(CWD, &unnamed, CWD, name, AtFlags::SYMLINK_FOLLOW)?);
    if link(path).is_err() {
        let named = match tempfile::Builder::new().make_in(dir, link) {
            Ok(linked) => linked.into_temp_path(),
            // Not every filesystem can give a name to a file that has none.
            Err(_) => {
                let mut copy = tempfile::NamedTempFile::new_in(dir)?;
                contents.rewind()?;
                io::copy(&mut contents, copy.as_file_mut())?;
                finish(copy.as_file())?;
                copy.into_temp_path()
            }
        };
        named.persist(path)?;
    }
    File::open(dir)?.sync_all()
}

/// Creates a folder so that it survives a power cut.
fn make_dir(dir: &Path) -> io::Result<()> {
    if !dir.is_dir() {
        fs::create_dir_all(dir)?;
        dir.ancestors().skip(1).flat_map(File::open).for_each(|parent| drop(parent.sync_all()));
    }
    Ok(())
}
