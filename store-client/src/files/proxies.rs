//! Which proxy a request goes through, by curl's rules.

use reqwest::{ClientBuilder, NoProxy, Proxy};

use crate::StoreError;

/// The first of each list that is set counts. `HTTP_PROXY` is not among them, since a web server
/// sets it for its programs from a header of the request.
const FOR_HTTP: [&str; 3] = ["http_proxy", "all_proxy", "ALL_PROXY"];
const FOR_HTTPS: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
const EXCEPTIONS: [&str; 2] = ["no_proxy", "NO_PROXY"];

fn first_of(names: &[&'static str]) -> Option<(&'static str, String)> {
    names.iter().find_map(|&name| Some((name, super::aws::variable(name)?)))
}

/// Whether even a plain HTTP request needs TLS.
pub fn is_secure_for_http() -> bool {
    first_of(&FOR_HTTP).is_some_and(|(_, proxy)| proxy.starts_with("https:"))
}

pub fn add_to(builder: ClientBuilder) -> Result<ClientBuilder, StoreError> {
    let (mut builder, exceptions) =
        (builder.no_proxy(), first_of(&EXCEPTIONS).map(|(_, hosts)| hosts));
    if exceptions.as_deref() == Some("*") {
        return Ok(builder);
    }
    let kinds: [(_, fn(String) -> _); 2] =
        [(first_of(&FOR_HTTP), Proxy::http), (first_of(&FOR_HTTPS), Proxy::https)];
    for ((name, url), make) in kinds.into_iter().filter_map(|(found, make)| Some((found?, make))) {
        // Its text may hold a password.
        let proxy = make(url)
            .map_err(|_| StoreError::permanent(format_args!("{name} is no URL of a proxy")))?;
        builder =
            builder.proxy(proxy.no_proxy(exceptions.as_deref().and_then(NoProxy::from_string)));
    }
    Ok(builder)
}
