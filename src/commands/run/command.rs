//! The command to run, with its variables and its hook.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use narfs_environments::{Environment, Hook};
use rustix::fs::Access;

use super::store::Store;

/// Runs the hook `$1` with its output on descriptor `$2`, and then the rest of the arguments. The
/// hook and the command come as arguments, so neither needs quoting.
const HOOK_RUNNER: &str = r#"
narfs_hook=$1 narfs_output=$2 narfs_command=("${@:3}") narfs_functions=$(compgen -A function || :)
set --
eval "$narfs_hook" >&"$narfs_output"
while read -r narfs_name; do export -nf "$narfs_name" 2>/dev/null || :; done <<<"$narfs_functions"
exec -- "${narfs_command[@]}"
"#;

/// A command line, and variables for it beside those of its environment.
pub struct Job {
    words: Vec<OsString>,
    variables: Vec<(OsString, OsString)>,
}

impl Job {
    /// `words` must not be empty.
    pub fn new(words: Vec<OsString>) -> Self {
        Self { words, variables: Vec::new() }
    }

    pub fn with_variable(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    pub(super) fn first_program(&self, environment: &Environment) -> &OsStr {
        if environment.hook().is_some() { "bash".as_ref() } else { &self.words[0] }
    }

    pub(super) fn command(
        self,
        environment: &Environment,
        is_pure: bool,
        store: &Store,
    ) -> Result<Command> {
        let mut command = match environment.hook() {
            Some(hook) => after_hook(hook, environment, &self.words)?,
            None => {
                let name = &self.words[0];
                let program = find_program(environment.program_dirs(), name)?;
                let mut command = Command::new(program.unwrap_or_else(|| name.into()));
                command.arg0(name).args(&self.words[1..]);
                command
            }
        };
        let functions = environment.hook().into_iter().flat_map(|hook| &hook.functions);
        // Bash reads each of these as one definition, and runs nothing of it.
        let functions = functions
            .map(|(name, body)| (format!("BASH_FUNC_{name}%%"), format!("() {{\n{body}\n}}")));
        command.env_clear().envs(functions);
        command.envs(environment.variables(std::env::vars_os().collect(), is_pure, &store.guard()));
        command.envs(store.variables.clone()).envs(self.variables);
        Ok(command)
    }
}

fn after_hook(hook: &Hook, environment: &Environment, words: &[OsString]) -> Result<Command> {
    let host_dirs = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    let dirs = environment.program_dirs().iter().cloned().chain(std::env::split_paths(&host_dirs));
    let bash = find_program(&Vec::from_iter(dirs), "bash".as_ref())?;
    let mut command = Command::new(bash.context("the hook of the --env file needs bash")?);
    command.args(["--noprofile", "--norc", "-c", HOOK_RUNNER, "narfs", &hook.code]);
    command.arg(if hook.prints_to_stderr { "2" } else { "1" }).args(words);
    Ok(command)
}

/// The search of `exec` would skip a program that has no loader, and run the host's instead.
fn find_program(dirs: &[PathBuf], name: &OsStr) -> Result<Option<PathBuf>> {
    if name.as_encoded_bytes().contains(&b'/') {
        return Ok(None);
    }
    for program in dirs.iter().map(|dir| dir.join(name)) {
        match program.metadata() {
            Ok(it) if it.is_file() && rustix::fs::access(&program, Access::EXEC_OK).is_ok() => {
                return Ok(Some(program));
            }
            Err(error) if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => {
                return Err(error).with_context(|| format!("cannot fetch {}", program.display()));
            }
            _ => {}
        }
    }
    Ok(None)
}

pub fn become_command(mut command: Command) -> ! {
    let error = command.exec();
    exit_unstarted(&command, &error)
}

/// Says why a command did not start, and exits with the code that a shell would.
pub fn exit_unstarted(command: &Command, error: &io::Error) -> ! {
    let (program, is_missing) =
        (Path::new(command.get_program()), error.kind() == ErrorKind::NotFound);
    if is_missing && program.is_absolute() && program.is_file() {
        eprintln!(
            "narfs: cannot run {}: its interpreter or loader is missing; for use offline, fetch it with `narfs prefetch --closure`",
            program.display()
        );
    } else {
        eprintln!("narfs: cannot run {}: {error}", program.display());
    }
    std::process::exit(if is_missing { 127 } else { 126 })
}
