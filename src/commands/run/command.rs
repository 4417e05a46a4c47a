//! The command to run, with its variables and its hook.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use narfs_environments::{Environment, Hook};
use rustix::fs::Access;

use super::guard::Guard;
use crate::exit::CannotRun;

/// Takes `$1` hooks, each given as its code and the descriptor for its output, and then the command.
/// They come as arguments, so neither needs quoting.
const TAKE_ARGUMENTS: &str = r#"
narfs_hooks=("${@:2:2*$1}") narfs_command=("${@:2*$1+2}") narfs_functions=$(declare -F)
set --
"#;
/// A hook is sourced, so that it may `return`.
const RUN_HOOKS: &str = r#"
while ((${#narfs_hooks[@]})); do
  narfs_hook=${narfs_hooks[0]} narfs_output=${narfs_hooks[1]} narfs_hooks=("${narfs_hooks[@]:2}")
  if [ -d /dev/fd ]; then source <(printf '%s\n' "$narfs_hook"); else eval "$narfs_hook"; fi >&"$narfs_output"
  [ -z "${narfs_dir-}" ] || { cd -- "$narfs_dir" || exit; unset narfs_dir; }
done
while read -r _ _ narfs_name; do export -nf "$narfs_name" 2>/dev/null || :; done <<<"$narfs_functions"
"#;
const RUN_COMMAND: &str = r#"exec -- "${narfs_command[@]}""#;
/// An interactive bash runs the hooks itself, and so keeps their functions, arrays and aliases.
const RUN_BASH: &str = r#"
exec -- "${narfs_command[0]}" --rcfile <(
  declare -p narfs_hooks narfs_functions
  printf '%s\n' 'narfs_path=$PATH; [ ! -e ~/.bashrc ] || . ~/.bashrc' \
    '[ "$PATH" = "$narfs_path" ] || PATH=$narfs_path:$PATH' "${narfs_command[1]}"
) -i
"#;
/// `nix develop` points all of these at a fresh folder.
pub const BUILD_DIR_VARIABLES: [&str; 5] = ["NIX_BUILD_TOP", "TEMP", "TEMPDIR", "TMP", "TMPDIR"];

/// A command line, and variables for it beside those of its environment.
pub struct Job {
    words: Vec<OsString>,
    variables: Vec<(OsString, OsString)>,
    is_of_a_package: bool,
    has_stdout_to_itself: bool,
    is_interactive_bash: bool,
}

impl Job {
    /// `words` must not be empty.
    pub fn new(words: Vec<OsString>) -> Self {
        Self {
            words,
            variables: Vec::new(),
            is_of_a_package: false,
            has_stdout_to_itself: false,
            is_interactive_bash: false,
        }
    }

    pub fn with_variable(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Its program must come from one of the packages, and never from the host.
    pub fn of_a_package(self) -> Self {
        Self { is_of_a_package: true, ..self }
    }

    /// All hooks print to stderr.
    pub fn with_stdout_to_itself(self) -> Self {
        Self { has_stdout_to_itself: true, ..self }
    }

    /// Its one word is a bash, at which the user is going to type.
    pub fn of_interactive_bash(self, is_interactive_bash: bool) -> Self {
        Self { is_interactive_bash, ..self }
    }

    fn hooks<'a>(&self, environment: &'a Environment) -> Vec<&'a Hook> {
        environment.hooks_for(self.is_interactive_bash)
    }

    pub(super) fn first_program(&self, environment: &Environment) -> &OsStr {
        if self.hooks(environment).is_empty() { &self.words[0] } else { "bash".as_ref() }
    }

    /// The command, with no variables yet but the functions of its hooks.
    pub(super) fn program(&self, environment: &Environment, guard: &Guard) -> Result<Command> {
        let (name, has_hooks) = (&self.words[0], !self.hooks(environment).is_empty());
        let is_searched = self.is_of_a_package || !has_hooks;
        let program = is_searched
            .then(|| find_program(environment.program_dirs(), name))
            .transpose()?
            .flatten();
        if self.is_of_a_package && program.is_none() {
            return Err(anyhow!(guard.why_missing(name)).context(CannotRun(name.clone())));
        }
        let mut command = match has_hooks {
            true => self.after_hooks(environment)?,
            false => {
                let mut command = Command::new(program.unwrap_or_else(|| name.into()));
                command.arg0(name).args(&self.words[1..]);
                command
            }
        };
        let functions = self.hooks(environment).into_iter().flat_map(|hook| &hook.functions);
        // Bash reads each of these as one definition, and runs nothing of it.
        let functions = functions
            .map(|(name, body)| (format!("BASH_FUNC_{name}%%"), format!("() {{\n{body}\n}}")));
        command.env_clear().envs(functions);
        Ok(command)
    }

    /// Adds all variables to what [`program`](Self::program) has made. `guards` go on PATH.
    pub(super) fn finish(
        &self,
        mut command: Command,
        environment: &Environment,
        is_pure: bool,
        guards: &Path,
    ) -> Result<Command> {
        let variables = environment.variables(std::env::vars_os().collect(), is_pure, guards);
        command
            .envs(super::host::tls_roots(&variables))
            .envs(variables)
            .envs(self.variables.clone());
        if let Some(files) = environment.build_files() {
            command.envs(make_build_dir(files).context("cannot make a folder for NIX_BUILD_TOP")?);
        }
        crate::process::pass_on_signal_actions(&mut command);
        Ok(command)
    }

    fn after_hooks(&self, environment: &Environment) -> Result<Command> {
        let host_dirs = std::env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        let dirs =
            environment.program_dirs().iter().cloned().chain(std::env::split_paths(&host_dirs));
        let bash = find_program(&Vec::from_iter(dirs), "bash".as_ref())?;
        let mut command = Command::new(bash.context("the hook of the --env file needs bash")?);
        let rest = if self.is_interactive_bash { ["", RUN_BASH] } else { [RUN_HOOKS, RUN_COMMAND] };
        command.args([
            "--noprofile",
            "--norc",
            "-c",
            &[TAKE_ARGUMENTS, rest[0], rest[1]].concat(),
            "narfs",
        ]);
        command.arg(self.hooks(environment).len().to_string());
        for hook in self.hooks(environment) {
            let prints_to_stderr = hook.prints_to_stderr || self.has_stdout_to_itself;
            command.args([&*hook.script(), if prints_to_stderr { "2" } else { "1" }]);
        }
        command.args(&self.words).args(self.is_interactive_bash.then_some(RUN_HOOKS));
        Ok(command)
    }
}

/// Returns the variables that lead to it. As with `nix develop`, nothing removes it.
fn make_build_dir(files: &[(String, String, String)]) -> io::Result<Vec<(String, PathBuf)>> {
    let dir = tempfile::Builder::new().prefix("nix-shell.").tempdir()?.keep();
    let mut variables = Vec::from(BUILD_DIR_VARIABLES.map(|name| (name.into(), dir.clone())));
    for (variable, name, text) in files {
        std::fs::write(dir.join(name), text)?;
        variables.push((variable.clone(), dir.join(name)));
    }
    Ok(variables)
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
            "narfs: cannot run {}: its interpreter or loader is missing. If it came from `narfs add`, \
             add it with --scan-references and publish it again. Offline, first fetch it with \
             `narfs prefetch --closure`",
            program.display()
        );
    } else {
        eprintln!("narfs: cannot run {}: {error}", program.display());
    }
    std::process::exit(if is_missing { 127 } else { 126 })
}
