use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Replaces a file at one stroke, so that no other process reads a part of it.
pub fn write_whole(file: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let mut new = tempfile::NamedTempFile::new_in(file.with_file_name(""))?;
    new.write_all(bytes)?;
    new.as_file().set_permissions(Permissions::from_mode(mode))?;
    // A file that is open for writing cannot be run.
    Ok(new.into_temp_path().persist(file)?)
}
