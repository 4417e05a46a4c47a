//! One module for each command.

pub mod add;
pub mod bundle;
pub mod cache;
pub mod config;
pub mod doctor;
pub mod env;
pub mod export;
pub mod generate;
pub mod import;
pub mod key;
pub mod lock;
pub mod mount;
pub mod nar;
pub mod prefetch;
mod progress;
pub mod publish;
pub mod run;
pub mod run_nix;
pub mod search;
pub mod serve;
pub mod shell;
pub mod stand_in;
pub mod status;
pub mod unmount;
pub mod unpack;
pub mod x;

use std::io::Write;

/// Prints a line. Unlike `println!`, it does not panic when stdout is closed.
fn print_line(line: impl std::fmt::Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{line}")?)
}
