use std::collections::BTreeSet;

use bytes::Bytes;
use tokio::io::AsyncWrite;

use crate::values::{LogMessage, OptTrusted};
use crate::wire::{Constant, Input, Tagged, decode, send};
use crate::{Error, Version};

const CLIENT_MAGIC: u64 = 0x6e697863;
const SERVER_MAGIC: u64 = 0x6478696f;

/// The protocol features of one side. narfs offers none, which keeps the classic layouts.
type Features = BTreeSet<Bytes>;

wire_struct! {
    /// What a server says of itself at the end of the handshake.
    #[derive(Default)]
    pub struct ServerGreeting {
        release: String [since 33],
        trust: OptTrusted [since 35],
    }

    struct ObsoleteOptions {
        cpu_affinity: Option<u32> as Tagged<u32> [since 14],
        reserve_space: bool [since 11],
    }
}

/// Runs the client's side of the handshake, up to the stderr loop that ends it.
pub async fn greet_server(
    input: &mut Input<'_>,
    output: &mut (impl AsyncWrite + Unpin),
    ours: Version,
) -> Result<(Version, ServerGreeting), Error> {
    send(output, &(CLIENT_MAGIC, ours.to_wire()), ours).await?;
    let magic: u64 = decode(input, ours).await?;
    if magic != SERVER_MAGIC {
        let start = magic.to_le_bytes().escape_ascii().to_string();
        return Err(Error::Protocol(format!(
            "the peer is no Nix daemon: it opened with \"{start}\""
        )));
    }
    let version = ours.negotiate(decode(input, ours).await?)?;
    if version.minor() >= 38 {
        send(output, &Features::new(), version).await?;
        decode::<Features>(input, version).await?;
    }
    send(output, &ObsoleteOptions { cpu_affinity: None, reserve_space: false }, version).await?;
    Ok((version, decode(input, version).await?))
}

/// Runs the server's side of the handshake, which ends with `last_message`.
pub async fn greet_client(
    input: &mut Input<'_>,
    output: &mut (impl AsyncWrite + Unpin),
    ours: Version,
    greeting: &ServerGreeting,
    last_message: LogMessage,
) -> Result<Version, Error> {
    decode::<Constant<CLIENT_MAGIC>>(input, ours).await?;
    // Old clients wait for the server's magic number before they send their version.
    send(output, &(SERVER_MAGIC, ours.to_wire()), ours).await?;
    let version = ours.negotiate(decode(input, ours).await?)?;
    if version.minor() >= 38 {
        decode::<Features>(input, version).await?;
        send(output, &Features::new(), version).await?;
    }
    decode::<ObsoleteOptions>(input, version).await?;
    send(output, &(greeting.clone(), last_message), version).await?;
    Ok(version)
}
