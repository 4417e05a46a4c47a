use std::io::{self, BufWriter, Write};

use anyhow::{Result, ensure};
use narfs_environments::{Package, current_system};
use serde_json::json;

use crate::flags::{StoreFlags, package_index};

const COMMANDS_SHOWN: usize = 6;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A part of a package's attribute, or of one of its commands
    word: String,
    /// Print JSON, with every command and the store path
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    store: StoreFlags,
}

pub fn run(args: &Args) -> Result<()> {
    let index = package_index(&args.store.settings()?, &current_system())?;
    let (found, mut out) = (index.search(&args.word), BufWriter::new(io::stdout().lock()));
    if args.json {
        let describe = |package: &Package<'_>| {
            json!({
                "name": package.name(), "attribute": package.attribute, "output": package.output,
                "version": package.version(), "path": package.path(),
                "commands": Vec::from_iter(package.commands()),
            })
        };
        let all = Vec::from_iter(found.iter().map(describe));
        writeln!(out, "{}", serde_json::to_string_pretty(&all)?)?;
        return Ok(out.flush()?);
    }
    ensure!(!found.is_empty(), "no package or command has {:?} in its name", args.word);
    let width = found.iter().map(|package| package.name().len()).max().unwrap_or(0).min(40);
    let version_width = found.iter().map(|it| it.version().len()).max().unwrap_or(0).min(24);
    for package in found {
        let mut commands = Vec::from_iter(package.commands());
        commands.sort_by_key(|command| !command.contains(&args.word));
        let more = match commands.len().saturating_sub(COMMANDS_SHOWN) {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        commands.truncate(COMMANDS_SHOWN);
        let (name, version) = (package.name(), package.version());
        writeln!(out, "{name:width$}  {version:version_width$}  {}{more}", commands.join(" "))?;
    }
    Ok(out.flush()?)
}
