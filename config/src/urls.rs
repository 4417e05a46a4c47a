use url::Url;

use crate::ConfigError;

/// Parses a store URL as Nix spells it. The shorthands `daemon` and `auto` become `unix://`.
pub fn parse_store_url(text: &str) -> Result<Url, ConfigError> {
    let text = text.trim();
    let invalid = |reason: &dyn std::fmt::Display| {
        ConfigError::new(format_args!("invalid store URL {:?}: {reason}", redact(text)))
    };
    let (base, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let spelled_out = match base.split_once("://") {
        None if matches!(base, "daemon" | "auto") => format!("unix://{query}"),
        None if base == "local" || base.starts_with(['/', '.', '~']) => {
            let remedy = "narfs does not open a store's folder; use `daemon` or unix:///SOCKET for a daemon, \
                          file:///DIR for a binary cache, or ssh-ng://localhost?remote-store=ROOT";
            return Err(invalid(&remedy));
        }
        None => {
            return Err(invalid(
                &"expected `daemon`, or a URL such as unix:///SOCKET or https://HOST",
            ));
        }
        Some((scheme @ ("file" | "unix"), path))
            if !path.is_empty() && !path.starts_with("localhost/") =>
        {
            let path = std::path::absolute(crate::machine::expand_home(path))
                .map_err(|error| invalid(&error))?;
            format!("{scheme}://{}{query}", path.display().to_string().replace('#', "%23"))
        }
        Some((scheme @ ("ssh" | "ssh-ng"), authority)) => {
            format!("{scheme}://{}", bracket_ipv6(authority, query))
        }
        Some(_) => text.to_owned(),
    };
    Url::parse(&spelled_out).map_err(|error| invalid(&error))
}

/// Rewrites an IPv6 address into URL syntax. Nix accepts one without brackets and with a zone,
/// which a URL cannot express.
fn bracket_ipv6(authority: &str, query: &str) -> String {
    let (user, host) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    if host.matches(':').count() < 2 {
        return format!("{authority}{query}");
    }
    let (address, port) = host.trim_start_matches('[').split_once(']').unwrap_or((host, ""));
    let Some((address, zone)) = address.split_once('%') else {
        return format!("{user}[{address}]{port}{query}");
    };
    let zone = zone.strip_prefix("25").filter(|rest| !rest.is_empty()).unwrap_or(zone);
    format!("{user}[{address}]{port}?ipv6-zone={zone}{}", query.replacen('?', "&", 1))
}

/// Hides the credentials in a text that may be a URL, even an invalid one.
pub fn redact(text: &str) -> String {
    let Some((scheme, rest)) = text.split_once("://") else { return text.to_owned() };
    // A password may hold a `?` or `/` that should have been escaped, so the last `@` decides.
    let rest = match rest.rsplit_once('@') {
        Some((user, _)) if scheme.starts_with("ssh") && !user.contains(':') => rest.to_owned(),
        Some((_, host)) if !matches!(scheme, "file" | "unix") => format!("***@{host}"),
        _ => rest.to_owned(),
    };
    let Some((base, query)) = rest.split_once('?') else { return format!("{scheme}://{rest}") };
    let hide = |pair: &str| match pair.split_once('=') {
        Some((key, _)) if is_secret_key(key) => format!("{key}=***"),
        _ => pair.to_owned(),
    };
    format!("{scheme}://{base}?{}", query.split('&').map(hide).collect::<Vec<_>>().join("&"))
}

pub(crate) fn is_secret_key(key: &str) -> bool {
    let key = key.to_lowercase();
    ["secret", "password", "token", "signature", "access-key", "access_key"]
        .iter()
        .any(|word| key.contains(word))
}
