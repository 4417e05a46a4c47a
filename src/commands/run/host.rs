//! What Nix's programs expect of a machine, and some distributions lack.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;

/// The one place where the OpenSSL of nixpkgs looks for TLS roots.
const EXPECTED_ROOTS: &str = "/etc/ssl/certs/ca-certificates.crt";
/// Those of Red Hat, SUSE and Alpine.
const OTHER_ROOTS: [&str; 4] = [
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// The variable that leads to the host's TLS roots, if a job with these variables would find none.
pub fn tls_roots(variables: &BTreeMap<OsString, OsString>) -> Option<(&'static str, &'static str)> {
    let is_chosen = ["NIX_SSL_CERT_FILE", "SSL_CERT_FILE"]
        .iter()
        .any(|it| variables.contains_key(OsStr::new(it)));
    let exists = |file: &&str| Path::new(file).exists();
    let file = (!is_chosen && !exists(&EXPECTED_ROOTS))
        .then(|| OTHER_ROOTS.into_iter().find(exists))??;
    Some(("NIX_SSL_CERT_FILE", file))
}
