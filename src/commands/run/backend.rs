//! Which backend a run takes on this machine.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Result, anyhow};
use narfs_config::Backend;
use narfs_fs::MountPoint;
use narfs_sandbox::Sandbox;
use narfs_unpack::Occupant;
use rustix::fs::{Access, access};

use crate::service::unpacking::NIX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    Fuse,
    /// Unpack into /nix itself.
    InPlace,
    /// Unpack into the cache folder, and show that as /nix/store in a namespace.
    Bound,
}

/// What a trial in a copy of this process has shown. Each error has the cause and its remedy.
#[derive(Debug, Clone)]
pub struct Trial {
    pub sandbox: Result<(), String>,
    pub fuse: Result<(), String>,
}

/// The state of /nix.
#[derive(Debug, Clone, Copy)]
pub struct Nix {
    occupant: Occupant,
    exists: bool,
    is_writable: bool,
}

impl Trial {
    /// Takes the very steps of a run, since a process cannot leave a namespace that has turned out
    /// to be of no use.
    ///
    /// # Safety
    ///
    /// This process must have one thread.
    #[allow(unsafe_code, reason = "a fork is ready much sooner than a new program")]
    pub unsafe fn make() -> Result<Self> {
        let ((mut reader, writer), nowhere) = (std::io::pipe()?, || File::open("/dev/null"));
        let work = || {
            let sandbox = Sandbox::enter(None).map_err(|error| error.to_string());
            let mount = |sandbox: &Sandbox| {
                MountPoint::new_folder(sandbox.lazy_store())
                    .mount(true)
                    .map(drop)
                    .map_err(|it| it.to_string())
            };
            let device = narfs_fs::open_device().map_err(|error| error.to_string());
            let fuse = device.and_then(|_| mount(sandbox.as_ref()?));
            let told = serde_json::to_vec(&(sandbox.map(drop), fuse)).unwrap_or_default();
            // Taking the namespaces down is slow, and the caller need not wait for that.
            let _ = std::io::stdout().write_all(&told).and_then(|()| std::io::stdout().flush());
            crate::service::let_go_of_streams();
            0
        };
        // SAFETY: the caller guarantees that there is one thread, and `work` opens all that it uses.
        unsafe {
            narfs_sys::fork_orphan([nowhere()?.into(), writer.into(), nowhere()?.into()], work)
        }?;
        let mut told = Vec::new();
        reader.read_to_end(&mut told)?;
        let (sandbox, fuse) =
            serde_json::from_slice(&told).map_err(|_| anyhow!("a trial mount has crashed"))?;
        Ok(Self { sandbox, fuse })
    }
}

impl Nix {
    pub fn here() -> Self {
        let (nix, may_write) =
            (Path::new(NIX), |dir: &Path| access(dir, Access::WRITE_OK | Access::EXEC_OK).is_ok());
        let (exists, store) = (nix.symlink_metadata().is_ok(), nix.join("store"));
        let is_writable = if exists {
            may_write(nix) && (may_write(&store) || !store.exists())
        } else {
            may_write(Path::new("/"))
        };
        Self { occupant: Occupant::of(nix), exists, is_writable }
    }

    /// Whether somebody has set /nix aside for narfs, as a volume or a build's cache mount does.
    pub fn is_set_aside(self) -> bool {
        self.exists && self.is_writable && self.occupant != Occupant::Other
    }
}

pub fn choose(wanted: Backend, trial: &Trial, nix: Nix) -> Result<Choice, String> {
    let without_fuse = match (&trial.fuse, wanted) {
        (_, Backend::Unpack) => "the backend is set to unpack",
        (Ok(()), _) => return Ok(Choice::Fuse),
        (Err(cause), Backend::Fuse) => return Err(cause.clone()),
        (Err(cause), _) => cause,
    };
    match (nix.occupant, &trial.sandbox) {
        _ if nix.is_set_aside() => Ok(Choice::InPlace),
        (Occupant::Other, Ok(())) if wanted != Backend::Unpack => Err(format!(
            "{without_fuse}; or pass --backend unpack, which hides the machine's own /nix/store from the job"
        )),
        (_, Ok(())) => Ok(Choice::Bound),
        (Occupant::Other, Err(_)) => {
            Err(format!("{without_fuse}; narfs does not unpack into /nix, which has another store"))
        }
        _ if nix.is_writable => Ok(Choice::InPlace),
        _ => Err(format!(
            "this user needs a /nix to unpack into, as a volume or from `sudo install -d -o $USER /nix`; or else FUSE, but {without_fuse}"
        )),
    }
}

#[cfg(test)]
mod tests {
    use Backend::{Auto, Unpack};
    use Choice::*;
    use Occupant::*;

    use super::*;

    #[test]
    fn fuse_comes_first_and_another_store_is_never_written_to() {
        let works = |it: bool| if it { Ok(()) } else { Err("closed".to_owned()) };
        // The flags say whether FUSE works, whether namespaces do, and whether /nix exists and is writable.
        for (wanted, flags, occupant, expected) in [
            (Auto, [true, true, true, true], Narfs, Some(Fuse)),
            (Backend::Fuse, [false, true, true, true], Narfs, None),
            (Auto, [false, false, false, true], Nobody, Some(InPlace)),
            (Auto, [false, true, true, true], Nobody, Some(InPlace)),
            (Auto, [false, true, false, true], Nobody, Some(Bound)),
            (Auto, [false, true, true, false], Narfs, Some(Bound)),
            (Auto, [false, false, false, false], Nobody, None),
            (Auto, [false, true, true, true], Other, None),
            (Unpack, [true, true, true, true], Other, Some(Bound)),
            (Unpack, [false, false, true, true], Other, None),
        ] {
            let [fuse, sandbox, exists, is_writable] = flags;
            let (trial, nix) = (
                Trial { sandbox: works(sandbox), fuse: works(fuse) },
                Nix { occupant, exists, is_writable },
            );
            assert_eq!(
                choose(wanted, &trial, nix).ok(),
                expected,
                "{wanted:?} {flags:?} {occupant:?}"
            );
        }
    }
}
