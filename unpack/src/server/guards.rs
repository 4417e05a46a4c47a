//! The guards of jobs, as plain folders in the store. [`narfs_guard`] says what they are for.
//!
//! Whenever a call names a file in one, that file is brought up to date before the call goes on.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use narfs_cache::internal::blocking;
use narfs_guard::{
    ANSWERS_DIR, Found, GUARD_DIR, GUARD_SCRIPT, Packages, RunStandIns, SearchPathId, SearchPaths,
};
use rustix::io::Errno;

use super::{ServerOptions, unless_interrupted};

pub struct Guards {
    dir: PathBuf,
    packages: Packages,
    search_paths: Arc<SearchPaths>,
    were_run: RunStandIns,
}

impl Guards {
    pub fn new(options: &ServerOptions) -> Self {
        Self {
            dir: options.store.dir().join(GUARD_DIR),
            packages: Packages {
                cache: options.job.cache().clone(),
                layers: [options.store.dir()].into(),
            },
            search_paths: options.search_paths.clone(),
            were_run: RunStandIns::default(),
        }
    }

    /// Makes a guard's folders and its stand-in ahead, so that a full disk cannot keep it from having one.
    pub fn create(&self, id: SearchPathId) -> io::Result<()> {
        let guard = self.dir.join(id.to_string());
        fs::create_dir_all(guard.join(ANSWERS_DIR))?;
        write(&guard.join(SCRIPT), GUARD_SCRIPT, 0o755)
    }

    /// Brings the file at these names below the folder of guards up to date.
    pub async fn prepare(&self, thread: u32, names: &[Vec<u8>]) -> Result<(), Errno> {
        let names = Vec::from_iter(names.iter().map(|name| OsStr::from_bytes(name)));
        let (id, name, is_answer) = match names[..] {
            [id, answers, name] if answers == ANSWERS_DIR => (id, name, true),
            [id, name] => (id, name, false),
            _ => return Ok(()),
        };
        let guard = self.dir.join(id);
        let Some(id) = SearchPathId::parse(id.as_bytes()).filter(|_| {
            ![".", "..", ANSWERS_DIR, SCRIPT].iter().any(|it| name == *it) && guard.exists()
        }) else {
            return Ok(());
        };
        let found = self.search(thread, id, name).await;
        let file = guard.join(name);
        let prepared = match (is_answer, self.were_run.has_stand_in(id, name, &found)) {
            (true, _) => {
                let file = guard.join(ANSWERS_DIR).join(name);
                // With no answer the stand-in fails, where an old one could send it on.
                write(&file, &self.were_run.answer(id, name, &found), 0o644)
                    .inspect_err(|_| drop(fs::remove_file(file)))
            }
            (false, true) => {
                tolerating(ErrorKind::AlreadyExists, fs::hard_link(guard.join(SCRIPT), file))
            }
            (false, false) => tolerating(ErrorKind::NotFound, fs::remove_file(file)),
        };
        prepared.map_err(|error| {
            tracing::error!("cannot write to {}: {error}", guard.display());
            Errno::IO
        })
    }

    /// An interrupted search gives no error, since a shell would go on after that too.
    async fn search(&self, thread: u32, id: SearchPathId, name: &OsStr) -> Found {
        let (packages, search_paths, name) =
            (self.packages.clone(), self.search_paths.clone(), name.to_owned());
        let search =
            async move { packages.find(blocking(move || search_paths.get(id)).await, &name).await };
        unless_interrupted(thread, search).await.unwrap_or_else(|_| Found::interrupted())
    }
}

/// Each stand-in is a link to the file of this name.
const SCRIPT: &str = ".script";

fn tolerating(kind: ErrorKind, outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == kind { Ok(()) } else { Err(error) })
}

fn write(file: &Path, text: &str, mode: u32) -> io::Result<()> {
    if fs::read(file).is_ok_and(|old| old == text.as_bytes()) {
        return Ok(());
    }
    let mut new = tempfile::NamedTempFile::new_in(file.with_file_name(""))?;
    new.write_all(text.as_bytes())?;
    new.as_file().set_permissions(Permissions::from_mode(mode))?;
    // A file that is open for writing cannot be run.
    Ok(new.into_temp_path().persist(file)?)
}
