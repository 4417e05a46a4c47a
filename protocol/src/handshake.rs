use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use narfs_types::text::plain_line;
use tokio::io::{AsyncReadExt, AsyncWrite};

use crate::values::{LogMessage, OptTrusted};
use crate::wire::{Constant, Input, Tagged, decode, send};
use crate::{Error, Version};

const CLIENT_MAGIC: u64 = 0x6e697863;
const SERVER_MAGIC: u64 = 0x6478696f;
const MAX_REFUSAL_LEN: u64 = 400;
const REFUSAL_PATIENCE: Duration = Duration::from_millis(100);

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
    // A peer that refuses may have gone already, and its words are still there to be read.
    let sent = send(output, &(CLIENT_MAGIC, ours.to_wire()), ours).await;
    let mut start = Vec::new();
    (&mut *input).take(8).read_to_end(&mut start).await?;
    if SERVER_MAGIC.to_le_bytes().starts_with(&start) && start.len() < 8 {
        return Err(Error::Closed);
    } else if start != SERVER_MAGIC.to_le_bytes() {
        let mut rest = input.take(MAX_REFUSAL_LEN);
        // What came before a failure or a silence is all that it has to say.
        let _ = tokio::time::timeout(REFUSAL_PATIENCE, rest.read_to_end(&mut start)).await;
        let words = plain_line(&start);
        return Err(Error::Protocol(format!("the peer is no Nix daemon: it said \"{words}\"")));
    }
    sent?;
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
