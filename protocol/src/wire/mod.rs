//! How values become bytes. One [`Wire`] definition serves both directions and all versions.
//!
//! | On the wire | In Rust |
//! |---|---|
//! | UInt64, Size | `u64` |
//! | Int64, Time | `i64`, never negative |
//! | Int, UInt8 | `u32`, `u8` |
//! | Bool, Bool64 | `bool`, [`Bool64`] |
//! | Bytes, String | [`bytes::Bytes`], `String` |
//! | List, Set, Map | `Vec`, `BTreeSet`, `BTreeMap` |
//! | an optional string | `Option` |
//! | a tag, then maybe a value | [`Tagged`] |

#[macro_use]
mod macros;
mod primitives;

use bytes::Bytes;
use narfs_nar::padding;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub use primitives::{Bool64, Constant, Tagged, Unused};

use crate::{Error, Version};

/// The longest string that is read.
pub const MAX_STRING_LEN: u64 = 64 << 20;
/// The longest string that is read as a name, a path or another text that is parsed.
pub const MAX_TEXT_LEN: u64 = 1 << 20;
/// The most items that are read into one list, set or map.
pub const MAX_COUNT: u64 = 4 << 20;
/// The most bytes that are read for one message. A NAR or an upload is no part of a message.
pub const MAX_MESSAGE_LEN: u64 = 256 << 20;

/// A stream to read from.
pub type Input<'a> = dyn AsyncBufRead + Unpin + Send + 'a;

/// A value that can be sent and received.
pub trait Wire: Sized + Send + Sync {
    /// Appends the value in the layout of the encoder's version.
    fn encode(&self, out: &mut Encoder) -> Result<(), Error>;

    /// Reads a value in the layout of the decoder's version.
    fn decode(input: &mut Decoder<'_>) -> impl Future<Output = Result<Self, Error>> + Send;
}

/// The bytes of one value.
pub fn encode(value: &impl Wire, version: Version) -> Result<Vec<u8>, Error> {
    let mut out = Encoder::new(version);
    value.encode(&mut out)?;
    Ok(out.bytes)
}

/// Reads one value, and nothing beyond it.
pub async fn decode<T: Wire>(input: &mut Input<'_>, version: Version) -> Result<T, Error> {
    T::decode(&mut Decoder::new(input, version)).await
}

/// Writes one value, and flushes.
pub(crate) async fn send(
    output: &mut (impl AsyncWrite + Unpin),
    value: &impl Wire,
    version: Version,
) -> Result<(), Error> {
    output.write_all(&encode(value, version)?).await?;
    Ok(output.flush().await?)
}

/// Collects the bytes of one message.
#[derive(Debug)]
pub struct Encoder {
    bytes: Vec<u8>,
    version: Version,
}

impl Encoder {
    /// An empty message.
    pub fn new(version: Version) -> Self {
        Self { bytes: Vec::new(), version }
    }

    /// The version whose layouts apply.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Appends an integer.
    pub fn number(&mut self, number: u64) {
        self.bytes.extend_from_slice(&number.to_le_bytes());
    }

    /// Appends a length, the bytes and their padding.
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.bytes.extend_from_slice(bytes);
        self.bytes.extend_from_slice(&[0; 8][..padding(bytes.len() as u64)]);
    }

    /// The message.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }
}

/// Reads one message, within the limits. Memory grows with what arrives, not with what is announced.
pub struct Decoder<'a> {
    input: &'a mut Input<'a>,
    version: Version,
    bytes_left: u64,
}

impl<'a> Decoder<'a> {
    /// A decoder of the message at the front of `input`.
    pub fn new(input: &'a mut Input<'_>, version: Version) -> Self {
        Self { input, version, bytes_left: MAX_MESSAGE_LEN }
    }

    /// The version whose layouts apply.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Reads any value.
    pub async fn read<T: Wire>(&mut self) -> Result<T, Error> {
        T::decode(self).await
    }

    /// Reads an integer that must not exceed `max`.
    pub async fn number(&mut self, max: u64, what: &str) -> Result<u64, Error> {
        self.count_bytes(8)?;
        match self.input.read_u64_le().await? {
            number if number <= max => Ok(number),
            number => Err(Error::Protocol(format!("{what} is {number}, above the limit of {max}"))),
        }
    }

    /// Reads a length, the bytes and their padding.
    pub async fn bytes(&mut self) -> Result<Bytes, Error> {
        self.bytes_up_to(MAX_STRING_LEN).await
    }

    async fn bytes_up_to(&mut self, max_len: u64) -> Result<Bytes, Error> {
        let len = self.number(max_len, "the length of a string in bytes").await?;
        let padded = len as usize + padding(len);
        self.count_bytes(padded as u64)?;
        let mut bytes = Vec::new();
        while bytes.len() < padded {
            let buffer = self.input.fill_buf().await?;
            let count = buffer.len().min(padded - bytes.len());
            if count == 0 {
                return Err(Error::Closed);
            }
            if bytes.capacity() - bytes.len() < count {
                // Plain doubling could end at twice the length, and so at twice a message's limit.
                bytes.reserve_exact(bytes.len().max(count).min(padded - bytes.len()));
            }
            bytes.extend_from_slice(&buffer[..count]);
            self.input.consume(count);
        }
        if bytes.drain(len as usize..).any(|byte| byte != 0) {
            return Err(Error::Protocol("the padding of a string is not zero".into()));
        }
        Ok(bytes.into())
    }

    /// Counts `count` bytes against the limit on a message.
    pub(crate) fn count_bytes(&mut self, count: u64) -> Result<(), Error> {
        self.bytes_left = self.bytes_left.checked_sub(count).ok_or_else(|| {
            Error::Protocol(format!(
                "a message is longer than the limit of {}",
                narfs_types::text::format_size(MAX_MESSAGE_LEN)
            ))
        })?;
        Ok(())
    }
}
