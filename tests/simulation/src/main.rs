//! Runs many worlds, or shows one.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use clap::Parser;
use narfs_simulation::{Catalog, Tally, simulate};
use parking_lot::Mutex;

/// More failures than these would only repeat the first.
const MAX_FAILURES: usize = 20;

#[derive(Parser)]
struct Arguments {
    /// Shows the run of this one world.
    #[arg(long)]
    seed: Option<u64>,
    /// The first seed of a long run.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many faults a long run injects.
    #[arg(long, default_value_t = 1_000_000)]
    faults: u64,
}

fn main() -> ExitCode {
    let (arguments, catalog) = (Arguments::parse(), Arc::new(Catalog::default()));
    if arguments.seed.is_some() {
        let log = tracing_subscriber::fmt().without_time().with_target(false);
        log.with_max_level(tracing::Level::DEBUG).init();
    }
    let next = AtomicU64::new(arguments.seed.unwrap_or(arguments.from));
    let (total, failures) = (Mutex::new(Tally::default()), Mutex::new(Vec::new()));
    let run_next = || {
        let seed = next.fetch_add(1, Ordering::Relaxed);
        let outcome = std::panic::catch_unwind(|| simulate(&catalog, seed));
        match outcome.unwrap_or(Err("it panicked".into())) {
            Ok((tally, _)) => total.lock().add(tally),
            Err(violation) => failures.lock().push(format!("--seed {seed}: {violation}")),
        }
    };
    let faults = || total.lock().faults.values().sum::<u64>();
    if arguments.seed.is_some() {
        run_next();
    } else {
        std::thread::scope(|scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(|| {
                    while faults() < arguments.faults && failures.lock().len() < MAX_FAILURES {
                        run_next();
                    }
                });
            }
        });
    }
    let worlds = next.into_inner() - arguments.seed.unwrap_or(arguments.from);
    let (faults, total, failures) = (faults(), total.into_inner(), failures.into_inner());
    println!("{worlds} worlds\n{faults} faults: {:?}", total.faults);
    println!("{} answers: {:?}", total.answers.values().sum::<u64>(), total.answers);
    failures.iter().for_each(|failure| println!("FAILED {failure}"));
    if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
