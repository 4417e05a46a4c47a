use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use narfs_types::StorePathHash;

use super::Folder;
use super::folder::{names, with_room};
use super::locks::is_holder_stopped;

/// The right to download one path, and the file to put it in. Dropping it removes the file.
#[derive(Debug)]
pub struct Claim {
    pub file: File,
    pub(super) path: PathBuf,
    /// Lives as long as the claim does, which is how the folder knows.
    _is_held: Arc<PathBuf>,
}

/// Another process's download of a path.
pub struct Rival {
    /// What it has written so far.
    pub bytes: u64,
    pub is_stopped: bool,
}

impl Folder {
    /// Claims a path, unless another download has the claim.
    pub fn try_claim(
        &self,
        hash: StorePathHash,
        make_room: &dyn Fn() -> bool,
    ) -> io::Result<Option<Claim>> {
        self.try_claim_name(hash.as_str(), make_room)
    }

    /// The download that has the claim, if any. Reading the table of locks is slow, so the caller
    /// says whether to find out if it is stopped.
    pub fn rival(&self, hash: StorePathHash, checks_state: bool) -> Option<Rival> {
        let file = File::open(self.dir().join("tmp").join(hash.as_str())).ok()?;
        file.try_lock_shared().err()?;
        let bytes = file.metadata().ok()?.blocks() * 512;
        Some(Rival { bytes, is_stopped: checks_state && is_holder_stopped(&file) })
    }

    /// A claim that nobody else knows of, for when the holder of the real one is stuck.
    pub fn claim_aside(
        &self,
        hash: StorePathHash,
        make_room: &dyn Fn() -> bool,
    ) -> io::Result<Claim> {
        loop {
            if let Some(claim) =
                self.try_claim_name(&format!("{hash}.{:x}", fastrand::u64(..)), make_room)?
            {
                return Ok(claim);
            }
        }
    }

    /// Removes what processes that died were downloading.
    pub fn sweep_claims(&self) {
        for found in fs::read_dir(self.dir().join("tmp")).into_iter().flatten().flatten() {
            let (name, path) = (found.file_name(), found.path());
            let is_ours = name
                .to_string_lossy()
                .get(..32)
                .is_some_and(|it| it.parse::<StorePathHash>().is_ok());
            if let (true, Ok(file)) = (is_ours, File::open(&path))
                && file.try_lock().is_ok()
            {
                drop(self.hold(file, path));
            }
        }
    }

    /// Removes what this process is downloading, as it is about to end.
    pub fn abandon_claims(&self) {
        // What cannot be removed now is swept later.
        self.claims
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|path| drop(fs::remove_file(&*path)));
    }

    fn hold(&self, file: File, path: PathBuf) -> Claim {
        let (is_held, mut claims) = (Arc::new(path.clone()), self.claims.lock());
        claims.retain(|claim| claim.strong_count() > 0);
        claims.push(Arc::downgrade(&is_held));
        Claim { file, path, _is_held: is_held }
    }

    fn try_claim_name(
        &self,
        name: &str,
        make_room: &dyn Fn() -> bool,
    ) -> io::Result<Option<Claim>> {
        loop {
            let (file, path) = with_room(make_room, || self.create_in("tmp", name))?;
            match file.try_lock() {
                // The last holder may have renamed or removed it between our open and our lock.
                Ok(()) if !names(&path, &file) => {}
                Ok(()) => return Ok(Some(self.hold(file, path))),
                Err(TryLockError::WouldBlock) => return Ok(None),
                Err(TryLockError::Error(error)) => return Err(error),
            }
        }
    }
}

impl Claim {
    /// Discards what an earlier attempt wrote.
    pub fn reset(&self) -> io::Result<()> {
        // On ext4, any truncation to zero makes the last close flush the file.
        if self.file.metadata()?.len() > 0 { self.file.set_len(0) } else { Ok(()) }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if names(&self.path, &self.file) {
            // What cannot be removed now is swept later.
            let _ = fs::remove_file(&self.path);
        }
        // An entry keeps a copy of the descriptor, and so would keep the lock.
        let _ = self.file.unlock();
    }
}
