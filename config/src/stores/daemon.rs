use std::path::PathBuf;
use std::sync::Arc;

use narfs_store_client::{Daemon, DaemonAddress, SshOptions, Store};
use serde::Deserialize;
use url::Url;

use super::params::{Params, decode};
use crate::machine::variable;
use crate::{ConfigError, Recipe, StoreBuilder, StoreEnvironment};

/// A daemon on `socket`, or on `host` through ssh. With neither, it is the local daemon.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct DaemonConfig {
    socket: Option<String>,
    host: Option<String>,
    port: Option<u16>,
    remote_program: Option<String>,
    remote_store: Option<String>,
    ssh_key: Option<String>,
    compress: Option<bool>,
    max_connections: Option<usize>,
    trusted: Option<bool>,
    priority: Option<i64>,
}

pub fn default_socket() -> PathBuf {
    let in_state_dir = |dir| format!("{dir}/daemon-socket/socket");
    let state_dir = variable("NIX_STATE_DIR").unwrap_or_else(|| "/nix/var/nix".into());
    variable("NIX_DAEMON_SOCKET_PATH").unwrap_or_else(|| in_state_dir(state_dir)).into()
}

impl TryFrom<Url> for DaemonConfig {
    type Error = ConfigError;

    fn try_from(url: Url) -> Result<Self, ConfigError> {
        Params::parse(&url, |params| Self::from_url(&url, params))
    }
}

impl DaemonConfig {
    fn from_url(url: &Url, params: &mut Params) -> Result<Self, ConfigError> {
        let is_ssh = url.scheme() != "unix";
        let host = url.host_str().filter(|host| !host.is_empty()).map(|host| {
            let user = if url.username().is_empty() {
                String::new()
            } else {
                decode(url.username()) + "@"
            };
            let zone = params.text("ipv6-zone").map(|zone| format!("%{zone}")).unwrap_or_default();
            format!("{user}{}{zone}", host.trim_matches(['[', ']']))
        });
        if is_ssh && host.is_none() {
            return Err(ConfigError::new("expected ssh-ng://[USER@]HOST"));
        } else if params.text("base64-ssh-public-host-key").is_some() {
            return Err(ConfigError::new(
                "base64-ssh-public-host-key is not supported; put the key in known_hosts",
            ));
        }
        Ok(Self {
            socket: Some(decode(url.path().trim_end_matches('/')))
                .filter(|path| !is_ssh && !path.is_empty()),
            host: host.filter(|_| is_ssh),
            port: url.port(),
            remote_program: params.text("remote-program"),
            remote_store: params.text("remote-store"),
            ssh_key: params.text("ssh-key"),
            compress: params.boolean("compress")?,
            max_connections: params.number("max-connections")?,
            trusted: params.boolean("trusted")?,
            priority: params.number("priority")?,
        })
    }
}

impl Recipe<dyn Store, StoreEnvironment> for DaemonConfig {
    fn build(self, builder: &mut StoreBuilder<'_>) -> Result<Arc<dyn Store>, ConfigError> {
        let environment = builder.environment();
        let address = match (self.socket, self.host) {
            (Some(_), Some(_)) => {
                return Err(ConfigError::new("give `socket` or `host`, not both"));
            }
            (socket, None) => {
                DaemonAddress::Socket(socket.map_or_else(default_socket, |it| builder.path(&it)))
            }
            (None, Some(host)) if host.split('@').any(|part| part.starts_with('-')) => {
                return Err(ConfigError::new("a user or host must not start with `-`"));
            }
            (None, Some(host)) => {
                let mut ssh = SshOptions::new(host);
                ssh.ssh_args = shlex::split(&variable("NIX_SSHOPTS").unwrap_or_default())
                    .ok_or_else(|| {
                        ConfigError::new("NIX_SSHOPTS has a quote that is not closed")
                    })?;
                ssh.ssh_args
                    .extend(self.ssh_key.map(|key| format!("-i{}", builder.path(&key).display())));
                ssh.ssh_args.extend((self.compress == Some(true)).then(|| "-C".to_owned()));
                if let Some(program) =
                    self.remote_program.filter(|program| !program.trim().is_empty())
                {
                    ssh.remote_program = program.split_whitespace().map(str::to_owned).collect();
                }
                (ssh.port, ssh.remote_store) = (self.port, self.remote_store);
                DaemonAddress::Ssh(ssh)
            }
        };
        let connections = self.max_connections.unwrap_or(Daemon::DEFAULT_CONNECTIONS);
        Ok(Arc::new(Daemon::new(
            address,
            connections,
            environment.source_options(self.trusted, self.priority),
        )))
    }
}
