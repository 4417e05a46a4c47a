use std::io::{self, Write};

use anyhow::Result;
use narfs_config::builtin_stores;

use crate::flags::StoreFlags;
use crate::help::example;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Check the configuration, without contacting any store
    #[command(after_help = example("config check --config config.toml"))]
    Check(StoreFlags),
    /// Print each setting in force, and where it came from
    #[command(after_help = example("config show"))]
    Show(StoreFlags),
}

pub fn run(command: Command) -> Result<()> {
    let mut out = io::stdout().lock();
    match command {
        Command::Check(flags) => {
            let settings = flags.settings()?;
            settings.check(&builtin_stores())?;
            writeln!(out, "the configuration is valid")?;
        }
        Command::Show(flags) => {
            let settings = flags.settings()?;
            for (name, value, origin) in settings.describe() {
                writeln!(out, "{name} = {value}  # {origin}")?;
            }
            if settings.has_store_tables() {
                settings.check(&builtin_stores())?;
            }
        }
    }
    Ok(())
}
