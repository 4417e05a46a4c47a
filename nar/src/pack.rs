use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::{Error, Writer};

/// Writes the archive of the file, symlink or directory at `path`, as `nix-store --dump` does.
pub fn pack<W: Write>(path: &Path, output: W) -> Result<W, Error> {
    let mut writer = Writer::new(output)?;
    let mut current = path.to_owned();
    pack_node(&mut writer, b"", &mut current).map_err(|error| {
        let error = io::Error::from(error);
        io::Error::new(error.kind(), format!("{}: {error}", current.display()))
    })?;
    writer.finish()
}

/// Writes the node at `path` and all below it. On failure, `path` is left at the node that failed.
fn pack_node<W: Write>(
    writer: &mut Writer<W>,
    name: &[u8],
    path: &mut PathBuf,
) -> Result<(), Error> {
    let metadata = fs::symlink_metadata(&path)?;
    if metadata.is_file() {
        writer.file(name, metadata.mode() & 0o100 != 0, metadata.len(), File::open(path)?)
    } else if metadata.is_symlink() {
        writer.symlink(name, fs::read_link(path)?.as_os_str().as_bytes())
    } else if metadata.is_dir() {
        let entries = fs::read_dir(&path)?.map(|entry| Ok(entry?.file_name()));
        let mut names = entries.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        writer.open_directory(name)?;
        for name in names {
            path.push(&name);
            pack_node(writer, name.as_bytes(), path)?;
            path.pop();
        }
        writer.close_directory()
    } else {
        let reason = "a NAR holds only files, directories and symlinks";
        Err(io::Error::new(io::ErrorKind::Unsupported, reason).into())
    }
}
