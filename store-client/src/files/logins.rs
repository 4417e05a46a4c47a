//! Which login and password each URL gets.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Url;

use super::Netrc;
use crate::Shortage;

pub type Login = (String, String);

pub struct Logins {
    /// The cache's base, with the credentials that the user gave in it.
    base: Url,
    netrc_file: Option<PathBuf>,
    /// The passwords, or why the file gave none.
    netrc: Mutex<Result<Netrc, String>>,
    last_read: tokio::sync::Mutex<Option<Version>>,
}

impl Logins {
    pub fn new(base: Url, netrc: Netrc, netrc_file: Option<PathBuf>) -> Self {
        Self { base, netrc_file, netrc: Mutex::new(Ok(netrc)), last_read: Default::default() }
    }

    /// Our credentials go to our origin, or to its host over HTTPS. Another host gets only its own,
    /// and only over HTTPS, since any cache can send us there.
    pub fn for_url(&self, url: &Url) -> Option<Login> {
        let (base, host, is_https) = (&self.base, url.host_str()?, url.scheme() == "https");
        let (netrc, owned) = (self.netrc.lock(), |(a, b): (&str, &str)| (a.into(), b.into()));
        if url.host() != base.host() {
            return netrc.as_ref().ok()?.named(host).filter(|_| is_https).map(owned);
        }
        let is_upgrade = is_https && url.port().is_none() && base.port().is_none();
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        match (base.username(), base.password()) {
            _ if url.origin() != base.origin() && !is_upgrade => None,
            ("", None) => netrc.as_ref().ok()?.credentials(host).map(owned),
            (user, password) => Some((decode(user), decode(password.unwrap_or_default()))),
        }
    }

    /// Reads the netrc file again if it has changed, since a token in it may have been replaced.
    pub async fn renew(&self) {
        let Some(file) = self.netrc_file.clone() else { return };
        let mut last_read = self.last_read.lock().await;
        let known = *last_read;
        let changed = tokio::task::spawn_blocking(move || {
            let version = version_of(&file);
            (version.is_none() || version != known).then(|| (version, Netrc::read(&file)))
        });
        let Ok(Some((version, read))) = changed.await else { return };
        // A lack of descriptors says nothing of the file, so the passwords stay.
        if read.as_ref().is_err_and(|error| Shortage::behind(error).is_some()) {
            return;
        }
        *last_read = version.filter(|_| read.is_ok());
        *self.netrc.lock() = read.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => format!("this user cannot read it: {error}"),
            _ => error.to_string(),
        });
    }

    /// What to tell the user whose request for `url` was refused.
    pub fn advice(&self, url: &Url) -> String {
        match (self.for_url(url), &*self.netrc.lock(), &self.netrc_file) {
            (Some(_), ..) => "the login and password were refused".into(),
            (_, Err(fault), Some(file)) => {
                format!("the netrc file {} is of no use: {fault}", file.display())
            }
            (_, _, Some(file)) => {
                format!("put the login and password in the netrc file {}", file.display())
            }
            _ => "put the login and password in the netrc file".into(),
        }
    }
}

/// What differs after any change to a file, even of its mode.
type Version = (u64, u64, i64, i64);

fn version_of(file: &Path) -> Option<Version> {
    let stat = file.metadata().ok()?;
    Some((stat.ino(), stat.len(), stat.ctime(), stat.ctime_nsec()))
}
