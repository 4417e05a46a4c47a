use std::time::Duration;

use crate::ConfigError;

const PREFIXES: [&str; 5] = ["k", "m", "g", "t", "p"];

/// Parses a size. A bare number is bytes, `G` and `GiB` are binary, `GB` is decimal; case is ignored.
pub fn parse_size(text: &str) -> Result<u64, ConfigError> {
    let invalid = |reason: &str| ConfigError::new(format_args!("invalid size {text:?}: {reason}"));
    let lower = text.trim().to_lowercase();
    if lower.contains(',') {
        return Err(invalid("a comma is ambiguous; write 1.5G or 1500M"));
    }
    let (number, unit) = lower
        .split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let unit = unit.trim_start();
    let scaled =
        (1..).zip(PREFIXES).find_map(|(power, prefix)| match unit.strip_prefix(prefix)? {
            "" | "i" | "ib" => Some(1024u64.pow(power)),
            "b" => Some(1000u64.pow(power)),
            _ => None,
        });
    let scale = scaled.or(matches!(unit, "" | "b").then_some(1));
    let bytes = match (number.parse::<u64>(), number.parse::<f64>(), scale) {
        (Ok(whole), _, Some(scale)) => whole.checked_mul(scale),
        (_, Ok(fraction), Some(scale @ 2..)) => {
            Some((fraction * scale as f64) as u64).filter(|&it| it < u64::MAX)
        }
        _ => {
            return Err(invalid(
                "expected a number of bytes, or one with a unit as in 500M, 10GiB or 10GB",
            ));
        }
    };
    bytes.ok_or_else(|| invalid("it is too large"))
}

/// A size for people to read, in binary units.
pub fn format_size(bytes: u64) -> String {
    narfs_types::text::format_size(bytes)
}

/// Parses a span of time from 1 ms to a year, such as `30s` or `2min`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, ConfigError> {
    let seconds =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let allowed = Duration::from_millis(1)..=Duration::from_secs(365 * 24 * 60 * 60);
    seconds.or_else(|| humantime::parse_duration(text.trim()).ok()).filter(|it| allowed.contains(it)).ok_or_else(|| {
        ConfigError::new(format_args!("invalid duration {text:?}: expected one from 1ms to a year, as in 500ms, 30s or 2min"))
    })
}

/// The same, but it may be 0.
pub fn parse_duration_or_zero(text: &str) -> Result<Duration, ConfigError> {
    let is_zero = text.trim().parse() == Ok(0.0)
        || humantime::parse_duration(text.trim()) == Ok(Duration::ZERO);
    if is_zero { Ok(Duration::ZERO) } else { parse_duration(text) }
}
