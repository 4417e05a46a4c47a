//! The Container Device Interface spec, by which an engine offers the mount as a device.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use narfs_types::STORE_DIR;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

const DEFAULT_DIR: &str = "/run/cdi";
const HOST_PATH: &str = "/devices/0/containerEdits/mounts/0/hostPath";
const BUILDKIT_CONSENT: &str = "org.mobyproject.buildkit.device.autoallow";
const MAX_SPEC_MIB: u64 = 1;

/// A spec that is written, under a name that no engine reads.
pub struct Draft {
    file: NamedTempFile,
    place: PathBuf,
}

/// A spec that engines can see. Dropping this removes it.
pub struct Spec {
    file: File,
    place: PathBuf,
}

pub fn parse_name(text: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    let is_name = text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || "_-.".contains(c));
    is_name
        .then(|| text.into())
        .ok_or("expected letters and digits, with _ - or . only between them")
}

impl Draft {
    /// Fails if the folder cannot be written to, or another running mount has this name.
    pub fn new(name: &str, mount_point: &Path, allows_builds: bool) -> Result<Self> {
        let dir = std::env::var_os("NARFS_CDI_DIR").filter(|dir| !dir.is_empty());
        let dir = std::path::absolute(dir.unwrap_or(DEFAULT_DIR.into()))?;
        let place = dir.join(format!("narfs-{name}.json"));
        if let Some(other) = mount_point_in(&place).filter(|other| other != mount_point) {
            ensure!(
                narfs_fs::read_status(&other).is_err(),
                "the mount on {} is the device narfs/store={name} already; pass --cdi=NAME",
                other.display()
            );
        }
        let mount = json!({
            "hostPath": mount_point.to_str().context("--cdi needs a mount point in UTF-8")?,
            "containerPath": STORE_DIR,
            "options": ["ro", "rbind", "nosuid", "nodev"],
        });
        let device = json!({ "name": name, "containerEdits": { "mounts": [mount] } });
        let mut spec = json!({ "cdiVersion": "0.5.0", "kind": "narfs/store", "devices": [device] });
        if allows_builds {
            // Older engines refuse this version, which is the first to have annotations.
            spec["cdiVersion"] = "0.6.0".into();
            spec["annotations"] = json!({ BUILDKIT_CONSENT: "true" });
        }
        let write = || {
            fs::create_dir_all(&dir)?;
            let mut file =
                tempfile::Builder::new().prefix(".narfs-").suffix(".tmp").tempfile_in(&dir)?;
            writeln!(file, "{spec:#}")?;
            file.as_file().set_permissions(Permissions::from_mode(0o644)).map(|()| file)
        };
        let file = write().with_context(|| {
            format!(
                "cannot write a CDI spec in {}; run as root, or set NARFS_CDI_DIR",
                dir.display()
            )
        })?;
        Ok(Self { file, place })
    }

    /// Puts the spec in its place, whole, and so replaces a stale one.
    pub fn publish(self) -> Result<Spec> {
        let Self { file, place } = self;
        let file =
            file.persist(&place).with_context(|| format!("cannot write {}", place.display()))?;
        Ok(Spec { file, place })
    }
}

fn mount_point_in(spec: &Path) -> Option<PathBuf> {
    let bytes = narfs_types::text::read_bytes(File::open(spec).ok()?, MAX_SPEC_MIB).ok()?;
    Some(serde_json::from_slice::<Value>(&bytes).ok()?.pointer(HOST_PATH)?.as_str()?.into())
}

impl Drop for Spec {
    fn drop(&mut self) {
        // The next mount may have put its own spec there already.
        let is_ours = matches!((self.file.metadata(), self.place.metadata()), (Ok(a), Ok(b)) if a.ino() == b.ino());
        if is_ours && let Err(error) = fs::remove_file(&self.place) {
            tracing::warn!("cannot remove {}: {error}", self.place.display());
        }
    }
}
