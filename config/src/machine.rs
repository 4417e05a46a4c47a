//! Reading this machine's files and variables.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use narfs_types::{SecretKey, text};

use crate::ConfigError;

const MAX_FILE_MIB: u64 = 4;

/// Reads a text file in UTF-8 or UTF-16.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    text::decode(&read_bytes(path)?).map_err(|error| ConfigError::new(error).within(path.display()))
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, ConfigError> {
    let read = File::open(path).and_then(|file| text::read_bytes(file, MAX_FILE_MIB));
    read.map_err(|error| ConfigError::new(error).within(path.display()))
}

/// The value of an environment variable, if it is set and not blank.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.trim().is_empty())
}

pub fn expand_home(path: &str) -> PathBuf {
    match (Path::new(path).strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.into(),
    }
}

/// An XDG base folder: the variable if it is absolute, else `default` under the home folder.
pub fn xdg_dir(name: &str, default: &str) -> Option<PathBuf> {
    let given = variable(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    given.or_else(|| Some(std::env::home_dir()?.join(default)))
}

/// `$XDG_RUNTIME_DIR`, if that is a folder of the user's own.
pub fn runtime_dir() -> Option<PathBuf> {
    let is_own = |it: std::fs::Metadata| {
        it.is_dir() && it.uid() == rustix::process::geteuid().as_raw() && it.mode() & 0o022 == 0
    };
    let dir = variable("XDG_RUNTIME_DIR").map(PathBuf::from);
    dir.filter(|dir| dir.is_absolute() && dir.metadata().is_ok_and(is_own))
}

pub fn read_secret_key(file: PathBuf) -> Result<(PathBuf, SecretKey), ConfigError> {
    // A name that is no file may be the key itself, and an error about it would show it.
    if !file.exists()
        && file.to_string_lossy().split_once(':').is_some_and(|(_, key)| key.len() >= 40)
    {
        return Err(ConfigError::new(
            "this looks like a key; give the name of the file that holds it",
        ));
    }
    let key = read_text(&file)?
        .parse()
        .map_err(|error| ConfigError::new(error).within(file.display()))?;
    Ok((file, key))
}
