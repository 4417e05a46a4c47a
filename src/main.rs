//! The `narfs` command. Imports go from `cli` to `commands` to `service` to the rest.

mod cli;
mod commands;
mod digest;
mod exit;
mod flags;
mod help;
mod logging;
mod open;
mod output;
mod packages;
mod process;
mod service;
mod stand_for;

fn main() {
    // SAFETY: nothing has run yet, so there is no other thread and no descriptor of our own.
    #[allow(unsafe_code, reason = "only `main` knows that nothing has run yet")]
    unsafe {
        process::prepare();
    }
    let cli = cli::Cli::of(commands::mount::fstab::translate(std::env::args_os().collect()));
    logging::init(&cli.logging);
    let code = cli.command.run().map_or_else(|error| exit::report(&error, &cli.logging), |()| 0);
    // Exiting with the runtime still up avoids waiting for downloads that are no longer needed.
    std::process::exit(code)
}
