//! The guards of jobs, as plain folders in the store. [`narfs_guard`] says what they are for.
//!
//! Whenever a call names a file in one, that file is brought up to date before the call goes on.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use narfs_cache::internal::blocking;
use narfs_guard::{
    ANSWERS_DIR, Found, GUARD_DIR, GUARD_SCRIPT, Packages, RunStandIns, SearchPathId, SearchPaths,
};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::{ServerOptions, end_job, unless_interrupted};

/// Each stand-in is a link to the file of this name.
const SCRIPT: &str = ".script";

pub struct Guards {
    dir: PathBuf,
    packages: Packages,
    search_paths: Arc<SearchPaths>,
    were_run: RunStandIns,
    /// Those that this server has made. Any other name in the folder is not its concern.
    own: Mutex<HashSet<SearchPathId>>,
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
            own: Mutex::default(),
        }
    }

    /// Makes a guard's folders and its stand-in ahead, so that a full disk cannot keep it from having one.
    pub fn create(&self, id: SearchPathId) -> io::Result<()> {
        let guard = self.dir.join(id.to_string());
        self.own.lock().insert(id);
        if guard.join(SCRIPT).metadata().is_ok_and(|script| script.len() == 0) {
            // A power cut has emptied it, and so each link to it. An empty script would succeed.
            fs::remove_dir_all(&guard)?;
        }
        fs::create_dir_all(guard.join(ANSWERS_DIR))?;
        write(&guard.join(SCRIPT), GUARD_SCRIPT, 0o755)
    }

    /// Brings the file at these names below the folder of guards up to date.
    pub async fn prepare(&self, thread: u32, names: &[Vec<u8>]) {
        let names = Vec::from_iter(names.iter().map(|name| OsStr::from_bytes(name)));
        let (id, name, is_answer) = match names[..] {
            [id, answers, name] if answers == ANSWERS_DIR => (id, name, true),
            [id, name] => (id, name, false),
            _ => return,
        };
        let (guard, is_a_command) =
            (self.dir.join(id), ![".", "..", ANSWERS_DIR, SCRIPT].iter().any(|it| name == *it));
        let Some(id) = SearchPathId::parse(id.as_bytes())
            .filter(|id| is_a_command && self.own.lock().contains(id))
        else {
            return;
        };
        let (found, file) = (self.search(thread, id, name).await, guard.join(name));
        if is_answer {
            let file = guard.join(ANSWERS_DIR).join(name);
            // With no answer the stand-in fails, where an old one could send it on.
            let _ = write(&file, &self.were_run.answer(id, name, &found), 0o644)
                .or_else(|_| fs::remove_file(file));
        } else if !self.were_run.has_stand_in(id, name, &found) {
            // One that stays only goes on with the search.
            let _ = fs::remove_file(file);
        } else if let Err(error) = fs::hard_link(guard.join(SCRIPT), file)
            && error.kind() != ErrorKind::AlreadyExists
        {
            // A shell would take any error as "not here", and run the host's program.
            end_job(format_args!(
                "the job cannot go on, since {} has been deleted or cannot be written to: {error}",
                self.dir.display()
            ));
        }
    }

    /// Does a guard's work for a search that has skipped it, and has come to a file of the host.
    pub async fn allow_on_host(&self, thread: u32, file: PathBuf) -> Result<(), Errno> {
        let name = file.file_name().unwrap_or_default();
        for id in self.of_thread(thread).await {
            if self.search(thread, id, name).await != Found::Nowhere {
                blocking(move || {
                    if file.exists() {
                        tracing::warn!(
                            "a signal has interrupted a search of PATH, which must not find {} in place of the job's own program",
                            file.display()
                        );
                    }
                })
                .await;
                return Err(Errno::IO);
            }
        }
        Ok(())
    }

    /// The guards that a thread was started with, or all if that cannot be told.
    async fn of_thread(&self, thread: u32) -> Vec<SearchPathId> {
        let variables = blocking(move || fs::read(format!("/proc/{thread}/environ"))).await;
        let variables = String::from_utf8_lossy(variables.as_deref().unwrap_or_default());
        let (named, others): (Vec<_>, _) =
            self.own.lock().iter().partition(|id| variables.contains(&id.to_string()));
        if named.is_empty() { others } else { named }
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

fn write(file: &Path, text: &str, mode: u32) -> io::Result<()> {
    if fs::read(file).is_ok_and(|old| old == text.as_bytes()) {
        return Ok(());
    }
    narfs_guard::write_whole(file, text.as_bytes(), mode)
}
