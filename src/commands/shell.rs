use std::ffi::{OsStr, OsString};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::Result;
use narfs_environments::Environment;

use super::run::{self, Job};

/// zsh replaces its own completions with those of an inherited FPATH, so it has to add ours itself.
const ZSH_STARTER: &str = r#"export FPATH=$1:$FPATH; exec "$0""#;

#[derive(Debug, clap::Args)]
#[group(id = "shell")]
pub struct Args {
    /// The packages, as for -p [default: those of the nearest narfs.lock]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// A command to run in place of the shell
    #[arg(last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    flags: run::Flags,
}

pub fn run(mut args: Args) -> Result<()> {
    let packages = &mut args.flags.packages;
    packages.packages.splice(..0, args.names);
    if packages.is_empty() && args.flags.paths.is_empty() {
        packages.or_nearest_lock();
        if packages.is_empty() {
            // Here `--` only keeps the names from being taken for flags.
            packages
                .packages
                .extend(args.command.drain(..).map(|name| name.to_string_lossy().into()));
        }
    }
    let file = packages.files().map(|file| file.display().to_string());
    let names = Vec::from_iter(packages.names().chain(file));
    let mark = if names.is_empty() { "narfs".into() } else { names.join(" ") };
    let shell = std::env::var_os("SHELL").filter(|it| !it.is_empty()).unwrap_or("/bin/sh".into());
    run::start(&args.flags, |environment, _| {
        let is_bash = args.command.is_empty() && Path::new(&shell).ends_with("bash");
        let is_typed_at = std::io::stdin().is_terminal() && std::io::stderr().is_terminal();
        let words =
            if args.command.is_empty() { command_line(&shell, environment) } else { args.command };
        let job = Job::new(words)
            .of_interactive_bash(is_bash && is_typed_at && Path::new("/dev/fd").is_dir());
        Ok(job.with_variable("NARFS_SHELL", mark).with_variable("SHELL", &shell))
    })
}

fn command_line(shell: &OsStr, environment: &Environment) -> Vec<OsString> {
    if !Path::new(shell).ends_with("zsh") || environment.data_dirs().is_empty() {
        return vec![shell.into()];
    }
    let dirs = environment.data_dirs().iter().map(|dir| dir.join("zsh/site-functions"));
    let dirs = Vec::from_iter(dirs.map(PathBuf::into_os_string)).join(OsStr::new(":"));
    vec![shell.into(), "-fc".into(), ZSH_STARTER.into(), shell.into(), dirs]
}
