use std::time::Duration;

use anyhow::Result;
use narfs_cache::Cache;
use narfs_server::{Limits, Server, Uploader};

// The flags for a daemon socket, in a command that has the group `transport`.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct ServerFlags {
    /// Take uploads, into the first store that can be written to
    #[arg(long, requires = "transport")]
    writable: bool,
    /// How many clients may be connected at once [default: 512]
    #[arg(long, value_name = "COUNT", requires = "transport")]
    max_connections: Option<std::num::NonZeroUsize>,
    /// How long a client may be silent between requests [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = narfs_config::parse_duration, requires = "transport")]
    idle_timeout: Option<Duration>,
}

impl ServerFlags {
    pub fn server(&self, cache: &Cache) -> Result<Server> {
        let mut limits = Limits::default();
        limits.max_connections = self.max_connections.map_or(limits.max_connections, Into::into);
        limits.idle_limit = self.idle_timeout.unwrap_or(limits.idle_limit);
        let uploader = self.writable.then(|| Uploader::new(cache.clone())).transpose()?;
        Ok(Server::new(cache.clone(), uploader, limits))
    }
}
