use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use narfs_environments::Environment;
use narfs_environments::internal::without_version;
use narfs_types::StorePath;

use super::run::{self, Job};

const MAX_SHOWN: usize = 12;

#[derive(Debug, clap::Args)]
#[group(id = "x")]
pub struct Args {
    #[command(flatten)]
    flags: run::Flags,
    /// The package, as for -p, and then the command's arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "NAME", help_heading = None)]
    words: Vec<OsString>,
}

pub fn run(Args { mut flags, mut words }: Args) -> Result<()> {
    let name = words[0].to_string_lossy().into_owned();
    // Its package goes first on PATH.
    let paths = flags.paths.drain(..).map(|path| path.to_string());
    flags.packages.packages.splice(..0, [name.clone()].into_iter().chain(paths));
    run::start(&flags, |environment, _| {
        words[0] = command_of(&name, environment)?.into();
        Ok(Job::new(words).of_a_package())
    })
}

fn command_of(name: &str, environment: &Environment) -> Result<String> {
    let path =
        environment.packages().first().with_context(|| format!("{name} has no store path"))?;
    let commands = environment.commands().get(&PathBuf::from(format!("{path}/bin")));
    if name.parse::<StorePath>().is_ok() || crate::packages::flakes::is_flake(name) {
        return Ok(path.name_without_version().0.into());
    }
    match choose(without_version(name), commands.map_or(&[], Vec::as_slice)) {
        Ok(command) => Ok(command.into()),
        Err([]) => bail!("{name} has no command"),
        Err(all) => {
            let more = if all.len() > MAX_SHOWN { ", and more" } else { "" };
            let shown = all[..all.len().min(MAX_SHOWN)].join(", ");
            bail!(
                "{name} has no command of that name, but {shown}{more}; pick one with `narfs run -p {name} -- COMMAND`"
            )
        }
    }
}

/// The command of that name, else that of a part of the attribute, else the only one.
fn choose<'a>(name: &str, commands: &'a [String]) -> Result<&'a str, &'a [String]> {
    let mut names = [name].into_iter().chain(name.rsplit('.'));
    match (names.find_map(|name| commands.iter().find(|it| *it == name)), commands) {
        (Some(command), _) | (None, [command]) => Ok(command),
        (None, _) => Err(commands),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_chosen_only_where_it_is_evident() {
        for (name, commands, expected) in [
            ("python3.11", "python3 python3.11", Some("python3.11")),
            ("nodePackages.prettier", "other prettier", Some("prettier")),
            ("ripgrep", "rg", Some("rg")),
            ("coreutils", "cat ls", None),
            ("zlib", "", None),
        ] {
            let commands = Vec::from_iter(commands.split_whitespace().map(String::from));
            assert_eq!(choose(name, &commands).ok(), expected, "{name}");
        }
    }
}
