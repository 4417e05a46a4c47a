//! The `narfs` command.

mod cli;
mod commands;
mod logging;
mod process;
mod service;

use std::io::ErrorKind;
use std::process::exit;

use clap::Parser;

fn main() {
    process::prepare();
    let cli =
        cli::Cli::parse_from(commands::mount::fstab::translate(std::env::args_os().collect()));
    logging::init(&cli.logging);
    // Exiting here, with the runtime still up, spares us waiting for downloads that nobody needs.
    match commands::run(cli.command) {
        Ok(()) => exit(0),
        Err(error) if is_closed_pipe(&error) => exit(0),
        Err(error) => {
            if !error.is::<commands::AlreadyLogged>() {
                logging::fatal(&cli.logging, &error);
            }
            exit(if error.is::<commands::Usage>() { 2 } else { 1 })
        }
    }
}

/// Whether whoever read our output has had enough, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let io_error = match error.downcast_ref() {
        Some(narfs_nar::Error::Io(error)) => Some(error),
        _ => error.downcast_ref::<std::io::Error>(),
    };
    io_error.is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
        && process::stdout_is_closed()
}
