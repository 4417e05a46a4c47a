//! From the flags and the machine to the kind of store that a run gets.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use narfs_cache::Status;
use narfs_config::{Backend, Settings, builtin_stores};
use narfs_store_client::Store;
use narfs_unpack::PlainStore;

use super::Flags;
use super::backend::{self, Choice, Nix, Trial};
use crate::digest::trust_of;
use crate::exit::Usage;
use crate::open;
use crate::service::unpacking::NIX;
use crate::service::{Request, StoreLink, shared};

pub enum Plan {
    Fuse,
    /// A process has room for one filter, so a run inside one that unpacks has to use that.
    OuterRun(StoreLink),
    /// Unpack into the store of this `nix` folder.
    Unpack(PathBuf),
}

impl Plan {
    /// With the `unpack` backend, this may move the default cache folder.
    ///
    /// # Safety
    ///
    /// This process must have one thread.
    #[allow(unsafe_code, reason = "a trial needs a copy of this process")]
    pub unsafe fn make(flags: &Flags, settings: &mut Settings) -> Result<Self> {
        let wanted = settings.backend();
        if flags.overlay.is_some() && wanted == Backend::Unpack {
            bail!(Usage("--overlay needs FUSE, and the backend is set to unpack".into()));
        } else if flags.mount.is_some() || flags.overlay.is_some() || wanted == Backend::Fuse {
            return Ok(Self::Fuse);
        } else if let Some(link) = StoreLink::to_own_server() {
            flags.warn_of_those_for_a_new_store();
            if has_other_sources(&link, settings) {
                tracing::warn!(
                    "this run is inside one that unpacks, and so has the sources of that, and not its own"
                );
            }
            return Ok(Self::OuterRun(link));
        }
        let device = narfs_fs::open_device().map(drop).map_err(|error| error.to_string());
        if wanted == Backend::Auto && device.is_ok() && shared::is_any_up() {
            return Ok(Self::Fuse);
        }
        let nix = Nix::here();
        let trial = match nix.is_set_aside() && (device.is_err() || wanted == Backend::Unpack) {
            // No outcome would change the choice.
            true => Trial { sandbox: Ok(()), fuse: device },
            // SAFETY: the caller guarantees that there is one thread.
            false => unsafe { Trial::make() }?,
        };
        let nix = match backend::choose(wanted, &trial, nix).map_err(|cause| anyhow!(cause))? {
            Choice::Fuse => return Ok(Self::Fuse),
            Choice::InPlace => {
                // In a container build, all else would end up in the image.
                settings.set_default_cache_dir(PlainStore::own_dir(Path::new(NIX)).join("cache"));
                NIX.into()
            }
            Choice::Bound => bound_store(settings)?,
        };
        // A shim would say so before each command.
        if let (Backend::Auto, Err(cause), false) = (wanted, &trial.fuse, flags.is_of_a_stand_in())
        {
            let cause = cause.split(';').next().unwrap_or_default();
            eprintln!("narfs: unpacking each package at its first use, for want of FUSE ({cause})");
        }
        if flags.profiles.bundle.is_some() {
            tracing::warn!(
                "--bundle has no effect, since a package is unpacked whole and a bundle has only parts"
            );
        }
        Ok(Self::Unpack(nix))
    }
}

/// Nothing records who signed an unpacked path, so each set of keys has a store of its own.
fn bound_store(settings: &Settings) -> Result<PathBuf> {
    let cache = open::writable(open::without_sources(settings)?)?;
    let trust = format!("{} {}", rustix::process::geteuid().as_raw(), trust_of(settings));
    let name =
        narfs_types::Hash::of(narfs_types::HashAlgo::Sha256, trust.as_bytes()).to_nixbase32();
    Ok(cache.side_folder("unpacked")?.join(&name[..16]))
}

/// Whether the user has named sources that the outer run does not have.
fn has_other_sources(outer: &StoreLink, settings: &Settings) -> bool {
    let named = settings
        .overrides()
        .stores
        .into_iter()
        .flat_map(|it| settings.other_store(&builtin_stores(), &it));
    let named =
        Vec::from_iter(named.flat_map(Store::sources).map(|source| source.name().to_string()));
    let has =
        |status: Status| named.iter().all(|name| status.sources.iter().any(|it| it.name == *name));
    !named.is_empty() && !outer.send(Request::Costs).is_ok_and(has)
}
