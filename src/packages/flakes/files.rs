//! The files of a flake on this machine, as Nix picks them.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use narfs_types::{HashAlgo, Hasher};

use crate::digest::digest;

/// These change as one works, and no flake means to read them.
const IGNORED: [&str; 3] = [".direnv", ".git", "narfs.lock"];

/// The folder of the flake.nix that a reference leads to, if that is a place here.
pub fn folder_of(name: &str) -> Option<PathBuf> {
    let reference = name.split('#').next()?;
    let place = ["path:", "git+file://", "git+file:"]
        .iter()
        .find_map(|scheme| reference.strip_prefix(scheme));
    let place = place
        .or((reference.is_empty() || reference.starts_with(['.', '/'])).then_some(reference))?;
    let (place, query) = place.split_once('?').unwrap_or((place, ""));
    let mut dir = Path::new(".").join(place);
    for (key, value) in
        query.split_terminator('&').map(|pair| pair.split_once('=').unwrap_or_default())
    {
        match key {
            "dir" => dir.push(value),
            "submodules" => {}
            // Any other may select a commit, of which the working tree says nothing.
            _ => return None,
        }
    }
    let dir = dir.canonicalize().ok()?;
    Some(dir.ancestors().find(|dir| dir.join("flake.nix").exists()).unwrap_or(&dir).into())
}

pub struct Files {
    dir: PathBuf,
    files: Vec<PathBuf>,
}

/// Digests of what files hold.
pub struct Digests {
    pub whole: String,
    pub without_lock: String,
}

impl Files {
    /// Those that git tracks, or else all. For a `name` that starts with `path:`, Nix takes all.
    pub fn of(dir: &Path, name: &str) -> Result<Self> {
        anyhow::ensure!(
            dir.join("flake.nix").exists(),
            "there is no flake.nix in {} or above",
            dir.display()
        );
        let mut files = match (!name.starts_with("path:")).then(|| tracked(dir)).flatten() {
            Some(files) => files,
            None => all_in(dir).with_context(|| dir.display().to_string())?,
        };
        files.retain(|file| !IGNORED.iter().any(|name| file.ends_with(name)));
        files.sort();
        Ok(Self { dir: dir.into(), files })
    }

    /// A digest that changes whenever a file is touched.
    pub fn times(&self) -> String {
        let stamp = |file: &Path| {
            file.symlink_metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
        };
        digest(Vec::from_iter(self.files.iter().map(|file| (file.to_string_lossy(), stamp(file)))))
    }

    pub fn contents(&self) -> Result<Digests> {
        let lock = self.dir.join("flake.lock");
        let described = |file: &Path| {
            let hash = hash_of(file).with_context(|| file.display().to_string())?;
            anyhow::Ok((file.to_string_lossy().into_owned(), hash))
        };
        let others = self.files.iter().filter(|file| **file != lock).map(|file| described(file));
        let without_lock = digest(&others.collect::<Result<Vec<_>>>()?);
        Ok(Digests { whole: digest(&(&without_lock, described(&lock)?)), without_lock })
    }
}

/// A file that git tracks may have been deleted.
fn hash_of(file: &Path) -> std::io::Result<Option<(u32, String)>> {
    let Ok(stat) = file.symlink_metadata() else { return Ok(None) };
    let mut hasher = Hasher::new(HashAlgo::Sha256);
    if stat.is_symlink() {
        hasher.update(file.read_link()?.as_os_str().as_bytes());
    } else if stat.is_file() {
        let mut reader = BufReader::new(std::fs::File::open(file)?);
        while let chunk @ [_, ..] = reader.fill_buf()? {
            let len = chunk.len();
            hasher.update(chunk);
            reader.consume(len);
        }
    }
    Ok(Some((stat.mode(), hasher.finish().to_nixbase32())))
}

/// Those of the whole repository, since a flake in a subfolder can read them all.
fn tracked(dir: &Path) -> Option<Vec<PathBuf>> {
    let root = dir.ancestors().find(|dir| dir.join(".git").exists())?;
    let mut git = Command::new("git");
    // A repository's own settings could name a program for this.
    git.args(["-c", "core.fsmonitor=", "ls-files", "--recurse-submodules", "-z"])
        .current_dir(root)
        .stdin(Stdio::null());
    let output = git.output().ok().filter(|output| output.status.success())?;
    let names = output.stdout.split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let files = Vec::from_iter(names.map(|name| root.join(OsStr::from_bytes(name))));
    files.contains(&dir.join("flake.nix")).then_some(files)
}

fn all_in(dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    let (mut files, mut dirs) = (Vec::new(), vec![dir.to_owned()]);
    while let Some(dir) = dirs.pop() {
        for entry in dir.read_dir()? {
            let entry = entry?;
            if !IGNORED.iter().any(|name| entry.file_name() == *name) {
                if entry.file_type()?.is_dir() { &mut dirs } else { &mut files }.push(entry.path());
            }
        }
    }
    Ok(files)
}
