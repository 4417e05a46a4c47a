use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use crate::ConfigError;
use crate::machine::expand_home;
use crate::stores::{IGNORED_PARAMS, default_socket};

const DATABASE: &str = "/nix/var/nix/db";
/// The parameters of an HTTP URL that are narfs's own.
const HTTP_KEYS: [&str; 6] =
    ["priority", "trusted", "compression", "store", "tls-certificate", "tls-private-key"];
/// The parameters that name a file.
const FILE_KEYS: [&str; 5] =
    ["root", "secret-key", "ssh-key", "tls-certificate", "tls-private-key"];

/// Parses a store URL as Nix spells it. `daemon` becomes `unix://`, and a store's folder becomes
/// a daemon that is started for it.
pub fn parse_store_url(text: &str) -> Result<Url, ConfigError> {
    let text = text.trim();
    let invalid = |reason: &dyn std::fmt::Display| {
        ConfigError::new(format_args!("invalid store URL {:?}: {reason}", redact(text)))
    };
    let (base, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let root = local_root(base);
    let spelled_out = match base.split_once("://") {
        None if base == "auto" && !default_socket().exists() && Path::new(DATABASE).exists() => {
            local_store("", query).map_err(|reason| invalid(&reason))?
        }
        None if matches!(base, "daemon" | "auto") => format!("unix://{query}"),
        _ if root.is_some() => {
            local_store(root.unwrap_or_default(), query).map_err(|reason| invalid(&reason))?
        }
        None => {
            return Err(invalid(
                &"expected `daemon`, or a URL such as unix:///SOCKET or https://HOST",
            ));
        }
        Some((scheme @ ("file" | "unix"), path))
            if !path.is_empty() && !path.starts_with("localhost/") =>
        {
            let path = std::path::absolute(expand_home(path)).map_err(|error| invalid(&error))?;
            format!("{scheme}://{}{query}", path.display().to_string().replace('#', "%23"))
        }
        Some((scheme @ ("ssh" | "ssh-ng"), authority)) => {
            format!("{scheme}://{}", bracket_ipv6(authority, query))
        }
        Some(_) => text.to_owned(),
    };
    Url::parse(&spelled_out).map_err(|error| invalid(&error))
}

/// The same store, with every file in its URL named from the root. Any other text stays as it is.
pub fn with_absolute_files(text: &str) -> String {
    let absolute = |file: &str| {
        std::path::absolute(expand_home(file)).map_or(file.into(), |it| it.display().to_string())
    };
    let (base, query) = text.trim().split_once('?').unwrap_or((text.trim(), ""));
    let base = match base.split_once("://") {
        Some((scheme @ ("file" | "unix" | "local"), file))
            if !file.is_empty() && !file.starts_with("localhost/") =>
        {
            format!("{scheme}://{}", absolute(file))
        }
        None if base.starts_with(['.', '~']) => absolute(base),
        _ => base.into(),
    };
    let pairs = query.split('&').map(|pair| match pair.split_once('=') {
        Some((key, file)) if FILE_KEYS.contains(&key) && !file.is_empty() => {
            let file = absolute(&percent_encoding::percent_decode_str(file).decode_utf8_lossy());
            format!("{key}={}", utf8_percent_encode(&file, NON_ALPHANUMERIC))
        }
        _ => pair.into(),
    });
    if query.is_empty() { base } else { format!("{base}?{}", Vec::from_iter(pairs).join("&")) }
}

/// The folder that a URL without its query names as a store's root. It is empty for `local`.
fn local_root(base: &str) -> Option<&str> {
    match base {
        "local" => Some(""),
        _ if base.starts_with(['/', '.', '~']) => Some(base),
        _ => base.strip_prefix("local://"),
    }
}

/// The URL of a daemon for the store under `root`. narfs does not read Nix's database itself.
fn local_store(root: &str, query: &str) -> Result<String, String> {
    let in_query = query.split(['?', '&']).find_map(|pair| pair.strip_prefix("root="));
    let root = in_query
        .map_or(root.into(), |it| percent_encoding::percent_decode_str(it).decode_utf8_lossy());
    let root = std::path::absolute(expand_home(if root.is_empty() { "/" } else { &root }));
    let root = root.map_err(|error| error.to_string())?;
    let shown = root.display().to_string();
    if root.join("nix-cache-info").exists() {
        return Err(format!("this folder is a binary cache; use file://{shown}"));
    } else if !root.join(&DATABASE[1..]).exists() {
        return Err(format!(
            "there is no Nix store under {shown}; use file:///DIR for a binary cache, or unix:///SOCKET for a daemon"
        ));
    }
    let store = utf8_percent_encode(if shown == "/" { "local" } else { &shown }, NON_ALPHANUMERIC);
    Ok(format!(
        "ssh-ng://localhost?remote-store={store}&trusted=true{}",
        query.replacen('?', "&", 1)
    ))
}

/// Nix trusts a store's folder as its own store, but not as a substituter.
pub(crate) fn as_substituter(url: String) -> String {
    let (base, query) = url.split_once('?').unwrap_or((&url, ""));
    if local_root(base).is_some() { format!("{base}?trusted=false&{query}") } else { url }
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
    let Some((scheme, rest)) = text.split_once("://") else {
        // The text may be a whole message, of which only the word with a login is a secret.
        let hide = |word: &str| match word.rsplit_once('@') {
            Some((user, host)) if user.contains(':') => format!("***@{host}"),
            _ => word.to_owned(),
        };
        return Vec::from_iter(text.split(' ').map(hide)).join(" ");
    };
    // A password may hold a `?` or `/` that should have been escaped, so the last `@` decides.
    let rest = match rest.rsplit_once('@') {
        Some((user, _)) if scheme.starts_with("ssh") && !user.contains(':') => rest.to_owned(),
        Some((_, host)) if !matches!(scheme, "file" | "unix") => format!("***@{host}"),
        _ => rest.to_owned(),
    };
    let Some((base, query)) = rest.split_once('?') else { return format!("{scheme}://{rest}") };
    // The query of an HTTP URL is the server's, which may call its secret anything.
    let is_secret = |key| {
        is_secret_key(key)
            || (scheme.starts_with("http")
                && !HTTP_KEYS.contains(&key)
                && !IGNORED_PARAMS.contains(&key))
    };
    let hide = |pair| match str::split_once(pair, '=') {
        Some((key, _)) if is_secret(key) => format!("{key}=***"),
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

#[cfg(test)]
mod tests {
    use super::redact;

    #[test]
    fn a_secret_is_hidden_without_a_scheme_and_under_any_name() {
        assert_eq!(redact("ci:hunter2@host"), "***@host");
        assert_eq!(redact("https:/ci:hunter2@host"), "***@host");
        for plain in ["invalid type: string \"me@host\"", "https://host?want-mass-query=true"] {
            assert_eq!(redact(plain), plain);
        }
        assert_eq!(
            redact("https://host/f?sig=hunter2&priority=1"),
            "https://host/f?sig=***&priority=1"
        );
    }
}
