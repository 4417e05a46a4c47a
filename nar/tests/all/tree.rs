//! A model of a file tree, with an encoder that shares no code with the crate under test.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use fastrand::Rng;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tree {
    File { executable: bool, contents: Vec<u8> },
    Symlink(Vec<u8>),
    Directory(BTreeMap<Vec<u8>, Tree>),
}

impl Tree {
    pub fn file(contents: impl AsRef<[u8]>) -> Self {
        Self::File { executable: false, contents: contents.as_ref().to_vec() }
    }

    pub fn program(contents: impl AsRef<[u8]>) -> Self {
        Self::File { executable: true, contents: contents.as_ref().to_vec() }
    }

    pub fn symlink(target: impl AsRef<[u8]>) -> Self {
        Self::Symlink(target.as_ref().to_vec())
    }

    pub fn dir<const N: usize>(entries: [(&str, Self); N]) -> Self {
        Self::Directory(entries.into_iter().map(|(name, node)| (name.into(), node)).collect())
    }

    /// A tree at most `depth` directories deep, with files of up to `max_size` bytes.
    pub fn random(rng: &mut Rng, depth: u32, max_size: usize) -> Self {
        match rng.u8(..if depth == 0 { 4 } else { 12 }) {
            0 => Self::Symlink(random_name(rng)),
            1..4 => {
                let limit = rng.choice([0, 17, max_size]).unwrap();
                let mut contents = vec![0; rng.usize(..=limit)];
                rng.fill(&mut contents);
                Self::File { executable: rng.bool(), contents }
            }
            _ => Self::Directory(
                (0..rng.usize(..6))
                    .map(|_| (random_name(rng), Self::random(rng, depth - 1, max_size)))
                    .collect(),
            ),
        }
    }

    pub fn nar(&self) -> Vec<u8> {
        let mut nar = words(&[b"nix-archive-1"]);
        self.encode(&mut nar);
        nar
    }

    fn encode(&self, nar: &mut Vec<u8>) {
        nar.extend(words(&[b"(", b"type"]));
        match self {
            Self::File { executable: false, contents } => {
                nar.extend(words(&[b"regular", b"contents", contents]));
            }
            Self::File { executable: true, contents } => {
                nar.extend(words(&[b"regular", b"executable", b"", b"contents", contents]));
            }
            Self::Symlink(target) => nar.extend(words(&[b"symlink", b"target", target])),
            Self::Directory(entries) => {
                nar.extend(words(&[b"directory"]));
                for (name, node) in entries {
                    nar.extend(words(&[b"entry", b"(", b"name", name, b"node"]));
                    node.encode(nar);
                    nar.extend(words(&[b")"]));
                }
            }
        }
        nar.extend(words(&[b")"]));
    }

    pub fn load(path: &Path) -> io::Result<Self> {
        let metadata = fs::symlink_metadata(path)?;
        Ok(if metadata.is_symlink() {
            Self::Symlink(fs::read_link(path)?.into_os_string().into_vec())
        } else if metadata.is_dir() {
            let entries = fs::read_dir(path)?.map(|entry| {
                let entry = entry?;
                Ok((entry.file_name().into_vec(), Self::load(&entry.path())?))
            });
            Self::Directory(entries.collect::<io::Result<_>>()?)
        } else {
            Self::File { executable: metadata.mode() & 0o100 != 0, contents: fs::read(path)? }
        })
    }

    pub fn save(&self, path: &Path) {
        match self {
            Self::File { executable, contents } => {
                fs::write(path, contents).unwrap();
                let mode = if *executable { 0o755 } else { 0o644 };
                fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
            }
            Self::Symlink(target) => {
                std::os::unix::fs::symlink(OsStr::from_bytes(target), path).unwrap();
            }
            Self::Directory(entries) => {
                fs::create_dir(path).unwrap();
                for (name, node) in entries {
                    node.save(&path.join(OsStr::from_bytes(name)));
                }
            }
        }
    }
}

/// Each word as its length, its bytes and its padding.
pub fn words(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for word in words {
        bytes.extend_from_slice(&(word.len() as u64).to_le_bytes());
        bytes.extend_from_slice(word);
        bytes.resize(bytes.len().next_multiple_of(8), 0);
    }
    bytes
}

/// Few letters, so that names often share a prefix; some sort differently as signed bytes.
fn random_name(rng: &mut Rng) -> Vec<u8> {
    let len = if rng.u8(..40) == 0 { 255 } else { rng.usize(1..10) };
    let name: Vec<u8> =
        (0..len).map(|_| *rng.choice(b"aAb-.\n \x01\x7f\x80\xff").unwrap()).collect();
    if name == b"." || name == b".." { b"...".to_vec() } else { name }
}
