use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use clap_complete::Shell;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder to write man/ and completions/ in
    dir: PathBuf,
}

pub fn run(args: &Args, cli: clap::Command) -> Result<()> {
    let (man, completions) = (args.dir.join("man"), args.dir.join("completions"));
    fs::create_dir_all(&man)?;
    fs::create_dir_all(&completions)?;
    fs::write(man.join("mount.narfs.8"), include_str!("mount/mount.narfs.8"))?;
    clap_mangen::generate_to(cli.clone(), man)?;
    // clap_complete would offer a hidden command too.
    let shown = cli.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let version = env!("CARGO_PKG_VERSION");
    let cli =
        clap::Command::new("narfs").version(version).args(cli.get_arguments()).subcommands(shown);
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut cli.clone(), "narfs", &completions)?;
    }
    Ok(())
}
