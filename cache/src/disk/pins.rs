use std::collections::HashSet;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;

use narfs_types::{StorePath, StorePathHash};

use super::Folder;

impl Folder {
    pub fn pin(&self, root: &StorePath, closure: &[StorePath]) -> io::Result<()> {
        let rest = closure.iter().filter(|path| *path != root);
        let text: String = [root].into_iter().chain(rest).map(|path| format!("{path}\n")).collect();
        fs::metadata(self.dir().join("pins")).map(drop).or_else(|it| self.restore_after(it))?;
        let mut builder = tempfile::Builder::new();
        let mut file = builder
            .permissions(fs::Permissions::from_mode(0o644))
            .tempfile_in(self.dir().join("tmp"))?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(self.dir().join("pins").join(root.hash().as_str()))?;
        Ok(())
    }

    /// Says whether `root` was pinned.
    pub fn unpin(&self, root: &StorePath) -> io::Result<bool> {
        match fs::remove_file(self.dir().join("pins").join(root.hash().as_str())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }

    /// Each pinned closure, its root first.
    pub fn pins(&self) -> io::Result<Vec<Vec<StorePath>>> {
        let mut pins = Vec::new();
        for found in self.list("pins")? {
            match fs::read(found.path()) {
                Ok(text) => {
                    pins.push(String::from_utf8_lossy(&text).lines().flat_map(str::parse).collect())
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(pins)
    }

    pub fn pinned(&self) -> io::Result<HashSet<StorePathHash>> {
        Ok(self.pins()?.iter().flatten().map(StorePath::hash).collect())
    }
}
