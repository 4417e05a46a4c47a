//! The way by which a run sends [`Request`]s to the process that serves its store.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::Result;
use narfs_fs::internal::ask_mount;
use narfs_fs::{Channel, MountError};
use narfs_guard::Effort;
use narfs_types::{STORE_DIR, StorePath};
use serde::de::DeserializeOwned;

use super::MountStatus;
use super::requests::{CommandsAnswer, Request};

pub enum StoreLink {
    /// A mount takes requests at its root.
    Mount(PathBuf, File),
    /// The server of an unpacked store takes them on a channel.
    Unpacked(Channel),
}

impl StoreLink {
    pub fn to_mount(point: &Path) -> Result<Self, MountError> {
        Ok(Self::Mount(point.into(), ask_mount(point, || File::open(point))?))
    }

    /// The link to the server that this process's system calls stop at, if there is one.
    pub fn to_own_server() -> Option<Self> {
        let socket = File::open(narfs_unpack::CONTROL_FILE).ok()?;
        Some(Self::Unpacked(OwnedFd::from(socket).into()))
    }

    /// The link to whatever gives this process a lazy /nix/store.
    pub fn in_sight() -> Option<Self> {
        let mut points =
            narfs_sandbox::LAZY_STORES.into_iter().flat_map(|it| narfs_fs::find_mount(it.as_ref()));
        Self::to_own_server().or_else(|| points.find_map(|point| Self::to_mount(&point).ok()))
    }

    /// Where the store is, below any layers.
    pub fn point(&self) -> &Path {
        match self {
            Self::Mount(point, _) => point,
            Self::Unpacked(_) => Path::new(STORE_DIR),
        }
    }

    /// A mount of an earlier version gives no answer to a request that it does not know.
    pub fn send<Answer: DeserializeOwned>(&self, request: Request) -> Result<Answer> {
        let request = serde_json::to_vec(&request)?;
        let answer = match self {
            Self::Mount(point, root) => ask_mount(point, || narfs_sys::request(root, &request))?,
            Self::Unpacked(channel) => {
                channel.send(&request, &[]).and_then(|()| channel.receive())?.0
            }
        };
        Ok(serde_json::from_slice(&answer)?)
    }

    pub fn status(&self) -> Result<MountStatus> {
        match self {
            Self::Mount(point, _) => MountStatus::read_in_time(point)?,
            Self::Unpacked(_) => self.send(Request::Status),
        }
    }

    /// The first failure among these paths, unless all are there and trusted.
    pub fn check<'a>(&self, paths: impl Iterator<Item = &'a StorePath>) -> Result<Option<String>> {
        let mut answers =
            Request::batches(paths).into_iter().map(|it| self.send(Request::Check(it)));
        answers.find_map(Result::transpose).transpose()
    }

    /// The commands in a folder, or why they are not known.
    pub fn commands_in(&self, folder: &str, effort: Effort) -> Result<Vec<String>, String> {
        let mut all = Vec::new();
        loop {
            let request = Request::Commands { folder: folder.into(), effort, skip: all.len() };
            let (names, has_more) =
                self.send::<CommandsAnswer>(request).map_err(|it| it.to_string())??;
            all.extend(names);
            if !has_more {
                return Ok(all);
            }
        }
    }
}
