use std::time::Duration;

use anyhow::Result;
use narfs_cache::Cache;
use narfs_server::{Limits, Server, Uploader};

// The flags for a server, in a command that has the group `transport`.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct ServerFlags {
    /// Take uploads, into the first store that can be written to
    #[arg(long, requires = "transport")]
    writable: bool,
    /// How many clients may be connected at once [default: 512 on a socket; over HTTP, as --memory allows]
    #[arg(long, value_name = "COUNT", requires = "transport", hide_short_help = true)]
    max_connections: Option<std::num::NonZeroUsize>,
    /// How long a client may be silent between requests [default: 24h on a socket, 1m over HTTP]
    #[arg(long, value_name = "DURATION", value_parser = narfs_config::parse_duration, requires = "transport", hide_short_help = true)]
    idle_timeout: Option<Duration>,
}

pub fn parse_address(text: &str) -> Result<String, &'static str> {
    let (host, port) = text.rsplit_once(':').unwrap_or_default();
    let is_valid = !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok();
    is_valid
        .then(|| text.into())
        .ok_or("expected HOST:PORT, such as 127.0.0.1:9644 or 0.0.0.0:8080")
}

impl ServerFlags {
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    pub fn http_limits(&self, memory: u64) -> narfs_cache_server::Limits {
        let mut limits = narfs_cache_server::Limits::within(memory);
        limits.max_connections = self.max_connections.map_or(limits.max_connections, Into::into);
        limits.idle_limit = self.idle_timeout.unwrap_or(limits.idle_limit);
        limits
    }

    pub fn server(&self, cache: &Cache) -> Result<Server> {
        let mut limits = Limits::default();
        limits.max_connections = self.max_connections.map_or(limits.max_connections, Into::into);
        limits.idle_limit = self.idle_timeout.unwrap_or(limits.idle_limit);
        let uploader = self.writable.then(|| Uploader::new(cache.clone())).transpose()?;
        Ok(Server::new(cache.clone(), uploader, limits))
    }
}
