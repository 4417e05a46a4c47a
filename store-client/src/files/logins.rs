//! Which login and password each URL gets.

use std::path::{Path, PathBuf};

use narfs_types::text;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use reqwest::Url;

use super::Netrc;

const MAX_FILE_MIB: u64 = 4;

pub type Login = (String, String);

pub struct Logins {
    /// The cache's base, with the credentials that the user gave in it.
    base: Url,
    netrc_file: Option<PathBuf>,
    /// The passwords, or why the file gave none.
    netrc: Mutex<Result<Netrc, String>>,
}

impl Logins {
    pub fn new(base: Url, netrc: Netrc, netrc_file: Option<PathBuf>) -> Self {
        Self { base, netrc_file, netrc: Mutex::new(Ok(netrc)) }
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

    /// Reads the netrc file again, since a token in it may have been replaced.
    pub async fn renew(&self) {
        let Some(file) = self.netrc_file.clone() else { return };
        if let Ok(netrc) = tokio::task::spawn_blocking(move || read(&file)).await {
            *self.netrc.lock() = netrc;
        }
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

fn read(file: &Path) -> Result<Netrc, String> {
    match std::fs::File::open(file).and_then(|opened| text::read_bytes(opened, MAX_FILE_MIB)) {
        Ok(bytes) => {
            text::decode(&bytes).and_then(|text| text.parse()).map_err(|it| it.to_string())
        }
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Netrc::default()),
        Err(error) => Err(format!("this user cannot read it: {error}")),
    }
}
