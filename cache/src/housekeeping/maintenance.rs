use std::io;

use narfs_types::{StorePath, StorePathHash};

use crate::disk::Folder;
use crate::{Cache, Entry};

impl Cache {
    /// Protects `closure` from eviction, under the name of `root`. It need not be fetched yet. Blocks.
    pub fn pin(&self, root: &StorePath, closure: &[StorePath]) -> io::Result<()> {
        let _no_eviction_meanwhile = self.folder().ledger();
        self.folder().pin(root, closure)
    }

    /// Removes a pin, and says whether there was one. Blocks.
    pub fn unpin(&self, root: &StorePath) -> io::Result<bool> {
        self.folder().unpin(root)
    }

    /// Each pinned closure, its root first. Blocks.
    pub fn pins(&self) -> io::Result<Vec<Vec<StorePath>>> {
        let pins = self.0.folders.iter().map(Folder::pins).collect::<io::Result<Vec<_>>>()?;
        Ok(pins.concat())
    }

    /// Checks every entry against its NAR hash, and drops the damaged ones if it can. Blocks.
    ///
    /// `report` gets each entry's path or hash, and what is wrong with it.
    pub fn verify(&self, mut report: impl FnMut(&str, Option<&io::Error>)) -> io::Result<()> {
        for (folder, stored) in self.scan()? {
            let Some(file) = folder.open_file(stored.hash)? else { continue };
            let entry = Folder::load(&file, stored.hash);
            let name =
                entry.as_ref().map_or(stored.hash.to_string(), |it| it.info().path.to_string());
            let damage = entry.and_then(|entry| entry.check_present()).err();
            if damage.is_some() && folder.is_writable {
                folder.ledger().remove_file(stored.hash, &file)?;
            }
            report(&name, damage.as_ref());
        }
        Ok(())
    }

    /// Drops all that is known of a path whose info has changed in its store. A pinned entry stays.
    pub async fn discard(&self, path: &StorePath) {
        let hash = path.hash();
        self.forget_answers(path);
        let discarded = self.blocking(move |cache| {
            let folder = cache.folder();
            if let (Some(file), false) = (folder.open_file(hash)?, folder.pinned()?.contains(&hash))
            {
                folder.ledger().remove_file(hash, &file)?;
            }
            io::Result::Ok(())
        });
        discarded
            .await
            .unwrap_or_else(|error| tracing::warn!("cannot drop the old info of {path}: {error}"));
        self.0.open.lock().remove(hash);
        self.changed();
    }

    pub(crate) fn drop_damaged(&self, entry: &Entry, error: &io::Error) {
        let path = &entry.info().path;
        let mut open = self.0.open.lock();
        if open.get(path.hash()).is_some_and(|current| std::ptr::eq(&*current, entry)) {
            open.remove(path.hash());
            tracing::warn!("dropping {path} from the cache: {error}");
        }
        drop(open);
        self.0.housekeeping.damaged.lock().insert(path.hash());
        if self.is_writable() {
            // If it stays, the read fails again and is reported.
            let _ = self.folder().ledger().remove_entry(entry);
            self.changed();
        }
    }

    pub(crate) fn is_known_damaged(&self, folder: &Folder, hash: StorePathHash) -> bool {
        !folder.is_writable && self.0.housekeeping.damaged.lock().contains(&hash)
    }
}
