use std::fmt;

use bytes::Bytes;
use narfs_types::text::plain_line;

use super::{ActivityType, FieldType, ResultType, Verbosity};
use crate::Error;
use crate::wire::{Constant, Decoder, Encoder, Wire};

macro_rules! log_messages {
    ($($(#[$doc:meta])* $variant:ident($payload:ty) = $code:literal,)*) => {
        /// What a server sends between a request and its response.
        #[derive(Debug, Clone, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum LogMessage {
            /// STDERR_LAST: the response follows.
            Last,
            $($(#[$doc])* $variant($payload),)*
        }

        impl Wire for LogMessage {
            fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
                match self {
                    Self::Last => STDERR_LAST.encode(out),
                    $(Self::$variant(payload) => {
                        out.number($code);
                        payload.encode(out)
                    })*
                }
            }

            async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
                match input.read().await? {
                    STDERR_LAST => Ok(Self::Last),
                    $($code => input.read().await.map(Self::$variant),)*
                    code => Err(Error::Protocol(format!("{code:#x} is no message of a Nix daemon"))),
                }
            }
        }
    };
}

const STDERR_LAST: u64 = 0x616c7473;

log_messages! {
    /// STDERR_NEXT: a line for the log.
    Next(Bytes) = 0x6f6c6d67,
    /// STDERR_READ: the server wants at most this many bytes of an upload.
    Read(u64) = 0x64617461,
    /// STDERR_WRITE: bytes of an export.
    Write(Bytes) = 0x64617416,
    /// STDERR_ERROR: the request failed, and no response follows.
    Error(RemoteError) = 0x63787470,
    /// STDERR_START_ACTIVITY, from 1.20.
    StartActivity(Activity) = 0x53545254,
    /// STDERR_STOP_ACTIVITY, from 1.20: the activity with this id has ended.
    StopActivity(u64) = 0x53544f50,
    /// STDERR_RESULT, from 1.20.
    Result(ActivityResult) = 0x52534c54,
}

wire_struct! {
    /// A piece of work that has begun. A parent of 0 is none.
    pub struct Activity {
        id: u64,
        level: Verbosity,
        kind: ActivityType,
        text: Bytes,
        fields: Vec<Field>,
        parent: u64,
    }

    /// A report about an activity.
    pub struct ActivityResult {
        id: u64,
        kind: ResultType,
        fields: Vec<Field>,
    }

    /// One line of what was going on when an error arose.
    pub struct TraceLine {
        have_position: Constant<0>,
        hint: Bytes,
    }

    struct StructuredError {
        kind: Bytes,
        level: Verbosity,
        name: Bytes,
        message: Bytes,
        have_position: Constant<0>,
        traces: Vec<TraceLine>,
    }
}

/// A value in a report.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Field {
    /// A number.
    Int(u64),
    /// A text.
    String(Bytes),
}

impl Wire for Field {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        match self {
            Self::Int(number) => (FieldType::Int, *number).encode(out),
            Self::String(text) => (FieldType::String, text.clone()).encode(out),
        }
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        match input.read().await? {
            FieldType::Int => input.read().await.map(Self::Int),
            FieldType::String => input.read().await.map(Self::String),
        }
    }
}

/// The protocol's Error: why a server failed a request. Displayed on one line, without colours.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct RemoteError {
    /// The error's severity, which is sent from 1.26 on.
    pub level: Verbosity,
    /// The error's text, which may hold colour codes and invalid UTF-8.
    pub message: Bytes,
    /// The error's context lines, which are sent from 1.26 on.
    pub traces: Vec<TraceLine>,
    /// The exit status for the client, which is sent before 1.26.
    pub exit_status: u32,
}

impl RemoteError {
    /// An ordinary error.
    pub fn new(message: impl fmt::Display) -> Self {
        let message = message.to_string().into();
        Self { level: Verbosity::Error, message, traces: Vec::new(), exit_status: 1 }
    }
}

impl fmt::Display for RemoteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&plain_line(&self.message))
    }
}

impl Wire for RemoteError {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        let Self { level, message, traces, exit_status } = self.clone();
        if out.version().minor() < 26 {
            return (message, exit_status).encode(out);
        }
        let (kind, name) = ("Error".into(), "Error".into());
        StructuredError { kind, level, name, message, have_position: Constant, traces }.encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        if input.version().minor() < 26 {
            let (message, exit_status) = input.read().await?;
            return Ok(Self { message, exit_status, ..Self::new("") });
        }
        let StructuredError { kind, level, message, traces, .. } = input.read().await?;
        if kind != "Error" {
            return Err(Error::Protocol("an error does not open with the word Error".into()));
        }
        Ok(Self { level, message, traces, exit_status: 1 })
    }
}

impl LogMessage {
    /// Passes log lines and activities on to `tracing`.
    pub(crate) fn trace(&self) {
        match self {
            Self::Next(line) => tracing::info!("daemon: {}", plain_line(line)),
            Self::StartActivity(activity) => {
                tracing::debug!("daemon: {}", plain_line(&activity.text))
            }
            other => tracing::trace!("daemon: {other:?}"),
        }
    }
}
