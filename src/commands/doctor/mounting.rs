//! Trying a real mount in a namespace, and explaining the hosts on which that fails.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use narfs_cache::{Cache, CacheOptions};
use narfs_fs::{MountPoint, Session, SessionOptions};
use narfs_types::TrustPolicy;

use crate::process::{Role, block_on, copy_of_self};

/// The first line that the probe prints, once it is in its namespaces.
const ENTERED: &str = "entered";
const GVISOR: &str = "this is gVisor, whose FUSE lacks what narfs needs; mount narfs on the host and \
    pass the folder in, or use a runtime with a real kernel";
/// The first kernel that lets a FUSE mount be id-mapped.
const ID_MAPPING_SINCE: [u32; 2] = [6, 12];

/// The findings for user namespaces and for a mount. A child tries, since it cannot leave them again.
pub fn try_in_child() -> Result<[Result<String>; 2]> {
    let output = copy_of_self(Role::Helper).stdout(Stdio::piped()).output()?;
    let said = String::from_utf8_lossy(output.stdout.trim_ascii());
    let failed = |cause: &str| match is_gvisor(
        &std::fs::read_to_string("/proc/version").unwrap_or_default(),
    ) {
        true => anyhow::anyhow!("{cause}; {GVISOR}"),
        false => anyhow::anyhow!("{cause}"),
    };
    let entered = Ok("`narfs run` can make its namespace".into());
    Ok(match said.strip_prefix(ENTERED) {
        None => [Err(failed(&said)), Ok("not tried, since there is no namespace for it".into())],
        Some(_) if output.status.success() => [entered, Ok("one was made and read".into())],
        Some(cause) => [entered, Err(failed(cause.trim()))],
    })
}

/// What the child does.
pub fn probe() -> Result<()> {
    narfs_sandbox::enter_namespaces()?;
    crate::commands::print_line(ENTERED)?;
    let dir = tempfile::tempdir().context("cannot make a folder to mount on")?;
    let point = dir.path().join("mount");
    std::fs::create_dir(&point)?;
    block_on(async {
        let cache = Cache::open(
            CacheOptions::new(dir.path().join("cache"), TrustPolicy::new(Vec::new())),
            None,
        )?;
        let (mounted, connection) = MountPoint::new_folder(&point).mount(false)?;
        let mut options = SessionOptions::default();
        options.status = Box::new(|| ENTERED.into());
        let read = Session::start(connection, cache, options)
            .map_err(anyhow::Error::from)
            .and_then(|_session| {
                ensure!(std::fs::read_dir(&point)?.next().is_none(), "an empty mount lists a name");
                ensure!(narfs_fs::read_status(&point)? == ENTERED.as_bytes(), "its status is lost");
                Ok(())
            });
        mounted.detach()?;
        read.context("the mount does not work")
    })
}

/// gVisor reports the same made-up kernel on every host.
fn is_gvisor(version: &str) -> bool {
    version.contains("gvisor") || version.contains("#1 SMP Sun Jan 10 15:06:54 PST 2016")
}

/// Whether a container with its own user ids can be given the mount. Few need that, so it never fails.
pub fn id_mapping() -> &'static str {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    if allows_id_mapping(&release) {
        return "this kernel allows them";
    }
    "they need Linux 6.12, so here a container with `idmap` or `hostUsers: false` fails with \
     \"Invalid argument\"; bind the store without id mapping, since every user may read it"
}

fn allows_id_mapping(release: &str) -> bool {
    let version = release.split(['.', '-']).take(2).map_while(|it| it.trim().parse::<u32>().ok());
    version.ge(ID_MAPPING_SINCE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_are_told_by_their_kernels() {
        assert!(is_gvisor("Linux version 4.4.0 #1 SMP Sun Jan 10 15:06:54 PST 2016"));
        assert!(!is_gvisor("Linux version 6.1.0-18-amd64 (debian-kernel@lists.debian.org)"));
        assert!(!allows_id_mapping("6.8.0-45-generic"));
        assert!(allows_id_mapping("6.12.1\n") && allows_id_mapping("7.0"));
    }
}
