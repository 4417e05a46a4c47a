use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Replaces `file` with what `write` writes, or leaves it as it was.
pub fn write_whole<T>(file: &Path, write: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
    let failed = || format!("cannot write {}", file.display());
    // A device or a pipe cannot be replaced.
    if file.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return write(&mut File::options().write(true).open(file).with_context(failed)?);
    }
    let target = file.canonicalize().or_else(|_| std::path::absolute(file)).with_context(failed)?;
    let mut new = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(target.with_file_name(""))
        .with_context(failed)?;
    let written = write(&mut new)?;
    new.as_file().sync_all().with_context(failed)?;
    new.persist(target).map(|_| written).with_context(failed)
}
