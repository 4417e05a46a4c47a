//! Trying a real mount in a namespace, and explaining the hosts on which that fails.

use std::path::Path;
use std::process::Stdio;

use crate::service::unpacking::NIX;
use anyhow::{Context, Result, anyhow, ensure};
use narfs_cache::{Cache, CacheOptions};
use narfs_config::{Backend, Settings};
use narfs_fs::{MountPoint, Session, SessionOptions};
use narfs_guard::quoted;
use narfs_types::TrustPolicy;
use narfs_unpack::PlainStore;

use crate::commands::run::backend::{self, Choice, Nix, Trial};
use crate::process::{self, Role, block_on, copy_of_self};
use crate::service::StoreLink;

/// If this is set, the child tries the filter in place of a mount.
const TASK_VARIABLE: &str = "NARFS_INTERNAL_TRIAL";
const STATUS: &[u8] = b"status";
/// The profile that the .deb has, with `PROGRAM` for the program's name.
const APPARMOR_PROFILE: &str = include_str!("apparmor-profile");
const GVISOR: &str = "this is gVisor, whose FUSE lacks what narfs needs; mount narfs on the host and \
    pass the folder in, or use a runtime with a real kernel";
/// The first kernel that lets a FUSE mount be id-mapped.
const ID_MAPPING_SINCE: [u32; 2] = [6, 12];

/// The backend that a run would take, and that in words.
pub fn backend(settings: Option<&Settings>, trial: &Trial) -> Result<(Choice, String)> {
    let wanted = settings.map_or(Backend::Auto, Settings::backend);
    if wanted != Backend::Fuse && StoreLink::to_own_server().is_some() {
        return Ok((Choice::InPlace, "unpack, by the run that this command is in".into()));
    }
    let choice = backend::choose(wanted, trial, Nix::here()).map_err(|cause| anyhow!(cause))?;
    if let (Choice::InPlace, Some(settings)) = (choice, settings) {
        PlainStore::check(Path::new(NIX), settings.cache_options().policy.require_sigs)
            .context("cannot unpack into /nix")?;
    }
    let description = match choice {
        Choice::Fuse => "fuse",
        Choice::InPlace => "unpack, into /nix/store",
        Choice::Bound => "unpack, into the cache folder, which a run sees as /nix/store",
    };
    if choice != Choice::Fuse {
        in_child(Some("filter")).context("unpack, but system calls cannot be stopped here")?;
    }
    Ok((choice, description.into()))
}

pub fn namespaces(trial: &Trial) -> Result<String> {
    match &trial.sandbox {
        Ok(()) => Ok("`narfs run` can make its namespace".into()),
        Err(cause) if narfs_sandbox::needs_apparmor_profile() => {
            let program = process::program().context("the narfs program has no name")?;
            Err(anyhow!("{cause}:\n      {}", apparmor_command(program)))
        }
        Err(cause) => Err(explained(cause)),
    }
}

fn apparmor_command(program: &Path) -> String {
    let lines = APPARMOR_PROFILE.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let lines =
        lines.map(|line| quoted(line.replace("PROGRAM", &program.to_string_lossy()).as_ref()));
    let words = String::from_utf8_lossy(&Vec::from_iter(lines).join(&b' ')).into_owned();
    format!(
        "printf '%s\\n' {words} | sudo tee /etc/apparmor.d/narfs && sudo apparmor_parser -r /etc/apparmor.d/narfs"
    )
}

/// Reads from a mount. A child tries, since it cannot leave its namespaces again.
pub fn try_in_child(trial: &Trial) -> Result<String> {
    match (&trial.sandbox, &trial.fuse) {
        (Err(_), _) => Ok("not tried, since there is no namespace for it".into()),
        (_, Err(cause)) => Err(explained(cause)),
        _ => in_child(None).map(|()| "one was made and read".into()),
    }
}

fn in_child(task: Option<&str>) -> Result<()> {
    let output = copy_of_self(Role::Helper)
        .envs(task.map(|it| (TASK_VARIABLE, it)))
        .stdout(Stdio::piped())
        .output()?;
    output
        .status
        .success()
        .then_some(())
        .ok_or_else(|| explained(&String::from_utf8_lossy(output.stdout.trim_ascii())))
}

fn explained(cause: &str) -> anyhow::Error {
    match is_gvisor(&std::fs::read_to_string("/proc/version").unwrap_or_default()) {
        true => anyhow!("{cause}; {GVISOR}"),
        false => anyhow!("{cause}"),
    }
}

/// What the child does.
pub fn probe() -> Result<()> {
    if std::env::var_os(TASK_VARIABLE).is_some() {
        return Ok(narfs_unpack::filter().map(drop)?);
    }
    narfs_sandbox::enter_namespaces()?;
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
        options.status = Box::new(|| STATUS.into());
        let read = Session::start(connection, cache, options)
            .map_err(anyhow::Error::from)
            .and_then(|_session| {
                ensure!(std::fs::read_dir(&point)?.next().is_none(), "an empty mount lists a name");
                ensure!(narfs_fs::read_status(&point)? == STATUS, "its status is lost");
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
    fn the_apparmor_command_writes_the_profile_for_this_program() {
        let command = apparmor_command(Path::new("/home/it's me/narfs"));
        let (printing, _) = command.split_once(" | sudo").unwrap();
        let output = std::process::Command::new("sh").args(["-c", printing]).output().unwrap();
        let profile = String::from_utf8(output.stdout).unwrap();
        assert!(
            profile.starts_with("abi <abi/4.0>,\n") && profile.contains("\n  userns,\n"),
            "{profile}"
        );
        assert!(profile.contains(r#" "/home/it's me/narfs" flags"#), "{profile}");
    }

    #[test]
    fn hosts_are_told_by_their_kernels() {
        assert!(is_gvisor("Linux version 4.4.0 #1 SMP Sun Jan 10 15:06:54 PST 2016"));
        assert!(!is_gvisor("Linux version 6.1.0-18-amd64 (debian-kernel@lists.debian.org)"));
        assert!(!allows_id_mapping("6.8.0-45-generic"));
        assert!(allows_id_mapping("6.12.1\n") && allows_id_mapping("7.0"));
    }
}
