//! Which runs may share a mount.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use narfs_config::Settings;
use rustix::process::{Resource, getrlimit};

use crate::digest::digest;

/// Each of these starts the names of variables that change how sources are reached. It counts only
/// if the settings mention the word beside it, since some differ from one terminal to the next.
const OF_SOURCES: [(&str, &str); 16] = [
    ("ALL_PROXY", ""),
    ("AWS_", "s3"),
    ("HOME", ""),
    ("HTTPS_PROXY", ""),
    ("HTTP_PROXY", ""),
    ("KRB5CCNAME", "ssh"),
    ("NARFS_INTERNAL_WITHOUT", ""),
    ("NARFS_NO_RESEND", ""),
    ("NIX_DAEMON_SOCKET_PATH", ""),
    ("NIX_SSHOPTS", "ssh"),
    ("NIX_SSL_CERT_FILE", ""),
    ("NIX_STATE_DIR", ""),
    ("NO_PROXY", ""),
    ("SSH_AUTH_SOCK", "ssh"),
    ("SSL_CERT_DIR", ""),
    ("SSL_CERT_FILE", ""),
];
/// The same, for those that only lead to the settings, or to programs.
const OF_SETTINGS: [&str; 7] =
    ["LOGNAME", "NARFS_", "NIX_CONF", "NIX_USER_CONF_FILES", "PATH", "USER", "XDG_"];
/// The ends of the names of variables that name a file.
const OF_FILES: [&str; 3] = ["_FILE", "_DIR", "_SOCKET_PATH"];
const NAMESPACES: [&str; 4] = ["mnt", "net", "pid", "user"];

/// Two runs share a mount just if their keys are equal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    /// Of this program, the settings and the credentials. A run inside another can have the same.
    pub settings: String,
    /// Of those, and of what the process sees of the machine.
    pub whole: String,
}

impl Key {
    pub fn of(settings: &Settings) -> Result<Self> {
        let text = settings.of_a_mount();
        let variables = variables_of_sources(&text);
        let aws =
            std::env::home_dir().filter(|_| text.contains("s3")).map(|home| home.join(".aws"));
        let files = settings.credential_files().map(PathBuf::from);
        let files = files
            .chain(aws.iter().flat_map(|dir| ["config", "credentials"].map(|it| dir.join(it))));
        let named = variables.iter().filter(|(name, _)| name.ends_with("_FILE"));
        let versions =
            Vec::from_iter(files.chain(named.map(|it| it.1.into())).map(|it| version_of(&it).ok()));
        let settings =
            digest((version_of(Path::new("/proc/self/exe"))?, text, variables, versions));

        let namespace =
            |name| std::fs::metadata(format!("/proc/self/ns/{name}")).map(|it| it.ino()).ok();
        let groups = (rustix::process::getegid(), rustix::process::getgroups()?);
        let limits = [Resource::As, Resource::Cpu, Resource::Data, Resource::Fsize].map(getrlimit);
        let whole = digest((
            &settings,
            NAMESPACES.map(namespace),
            groups,
            limits,
            service(),
            narfs_sandbox::host_store(),
        ));
        Ok(Self { settings, whole })
    }
}

/// The systemd service that this process belongs to. Its end kills every process that it has started.
fn service() -> Option<String> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    groups.lines().find(|group| group.ends_with(".service") && group.contains("::")).map(Into::into)
}

/// All that a supervisor gets of its first caller's variables.
pub fn variables_for_supervisor(settings: &Settings) -> BTreeMap<String, OsString> {
    let mut all = variables(|name| OF_SETTINGS.iter().any(|start| name.starts_with(start)));
    all.append(&mut variables_of_sources(&settings.of_a_mount()));
    all
}

fn variables_of_sources(settings: &str) -> BTreeMap<String, OsString> {
    variables(|name| {
        OF_SOURCES.iter().any(|(start, word)| name.starts_with(start) && settings.contains(word))
    })
}

fn variables(is_wanted: impl Fn(&str) -> bool) -> BTreeMap<String, OsString> {
    let all =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    let portable = |(name, value): (String, OsString)| {
        let is_file = OF_FILES.iter().any(|end| name.ends_with(end)) && !name.starts_with("NARFS_");
        let absolute = is_file.then(|| std::path::absolute(&value).ok()).flatten();
        (name, absolute.map_or(value, Into::into))
    };
    all.filter(|(name, _)| is_wanted(&name.to_ascii_uppercase())).map(portable).collect()
}

fn version_of(file: &Path) -> std::io::Result<(u64, u64, u64, i64, i64)> {
    file.metadata().map(|it| (it.dev(), it.ino(), it.len(), it.mtime(), it.mtime_nsec()))
}
