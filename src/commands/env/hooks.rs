//! A hook needs the store, so it runs once inside a run, and what it has exported is kept.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Result, ensure};
use narfs_environments::Environment;
use narfs_guard::{GUARD_DIR, StandIns};

use crate::commands::run::{BUILD_DIR_VARIABLES, Job};
use crate::process::{Role, copy_of_self};

/// Bash sets these by itself.
const OF_BASH: [&str; 4] = ["OLDPWD", "PWD", "SHLVL", "_"];

/// What the helper process runs after the hooks.
pub fn job() -> Job {
    Job::new(vec!["/usr/bin/env".into(), "-0".into()]).with_stdout_to_itself()
}

pub fn replace_by_their_effect(environment: &mut Environment) -> Result<()> {
    let mut helper = copy_of_self(Role::Helper);
    let output =
        helper.stdin(Stdio::inherit()).stdout(Stdio::piped()).stderr(Stdio::inherit()).output()?;
    ensure!(
        output.status.success() && !output.stdout.is_empty(),
        "the hook did not run to its end"
    );
    let entries = output.stdout.split(|&byte| byte == 0).filter_map(|entry| {
        let (name, value) = entry.split_at(entry.iter().position(|&byte| byte == b'=')?);
        Some((OsStr::from_bytes(name).into(), OsStr::from_bytes(&value[1..]).into()))
    });
    let mut after: BTreeMap<OsString, OsString> = entries.collect();
    after.retain(|name, _| {
        !OF_BASH.iter().any(|it| name == it) && !name.as_bytes().starts_with(b"BASH_FUNC_")
    });
    // A build folder is for one command, and a shell that is not narfs's keeps its own TMPDIR.
    if let Some(files) = environment.build_files() {
        for name in files.iter().map(|file| &*file.0).chain(BUILD_DIR_VARIABLES) {
            after.remove(OsStr::new(name));
        }
    }
    if let Some(path) = after.get_mut(OsStr::new("PATH")) {
        let is_of_the_run =
            |dir: &Path| StandIns::is_bin(dir) || dir.iter().any(|it| it == GUARD_DIR);
        *path =
            std::env::join_paths(std::env::split_paths(path).filter(|dir| !is_of_the_run(dir)))?;
    }
    let before = environment.variables(std::env::vars_os().collect(), false, Path::new(""));
    environment.replace_hooks(&before, &after);
    Ok(())
}
