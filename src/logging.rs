use std::io::Write;
use std::sync::OnceLock;

use clap::{ArgAction, Args, ValueEnum};
use serde::{Deserialize, Serialize};
use tracing::{Dispatch, Level};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

static FLAGS: OnceLock<LogFlags> = OnceLock::new();

#[derive(Debug, Clone, Copy, Args, Serialize, Deserialize)]
#[command(next_help_heading = "Logging")]
pub struct LogFlags {
    /// Log more; give it twice for everything
    #[arg(short, long, global = true, action = ArgAction::Count, hide_short_help = true)]
    verbose: u8,
    /// The form of log lines
    #[arg(
        long,
        global = true,
        env = "NARFS_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        hide_short_help = true
    )]
    log_format: LogFormat,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
enum LogFormat {
    Text,
    Json,
}

pub fn init(flags: &LogFlags) {
    log_to(std::io::stderr, FLAGS.get_or_init(|| *flags)).init();
}

/// The flags that this process logs by.
pub fn flags() -> LogFlags {
    *FLAGS.get().expect("`main` has called `init`")
}

pub fn log_to(
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
    flags: &LogFlags,
) -> Dispatch {
    let level = [Level::INFO, Level::DEBUG, Level::TRACE][usize::from(flags.verbose.min(2))];
    // Only narfs's crates are logged, since others may log URLs and headers that hold credentials.
    let registry = tracing_subscriber::registry().with(Targets::new().with_target("narfs", level));
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = lines.log_internal_errors(false);
    match flags.log_format {
        LogFormat::Text => registry.with(lines).into(),
        LogFormat::Json => registry.with(lines.json().flatten_event(true)).into(),
    }
}

pub fn fatal(flags: &LogFlags, error: &anyhow::Error) {
    match flags.log_format {
        LogFormat::Text => drop(writeln!(std::io::stderr(), "narfs: {error:#}")),
        LogFormat::Json => tracing::error!("{error:#}"),
    }
}
