use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use narfs_nar::AsyncReader;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

use crate::operations::{Payload, dispatch};
use crate::streams::{FramedReader, PulledReader, Watchdog};
use crate::values::{LogMessage, RemoteError};
use crate::wire::{self, Input, Wire};
use crate::{Error, Handler, ServerGreeting, Version, handshake};

type Output<'a> = dyn AsyncWrite + Unpin + Send + 'a;

/// How a server presents itself to one client.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The newest version to offer.
    pub version: Version,
    /// The release to announce, and whether this client is trusted.
    pub greeting: ServerGreeting,
    /// How long the client may be silent between requests.
    pub idle_limit: Duration,
    /// How long the client may stall within a request.
    pub stall_limit: Duration,
    /// If set, the handshake ends with this error and nothing is served.
    pub refusal: Option<RemoteError>,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            version: Version::NEWEST,
            greeting: ServerGreeting::default(),
            // Nix keeps its connection through a whole build, and does not expect to lose it.
            idle_limit: Duration::from_secs(24 * 60 * 60),
            stall_limit: Duration::from_secs(10 * 60),
            refusal: None,
        }
    }
}

/// Serves one client until it closes the connection.
///
/// A handler's error goes to the client, and the connection lives on. A request that cannot be
/// read is answered with an error too, but ends the connection, since it cannot be skipped.
pub async fn serve(
    input: impl AsyncRead + Unpin + Send,
    output: impl AsyncWrite + Unpin + Send,
    handler: &impl Handler,
    options: &ServerOptions,
) -> Result<(), Error> {
    let stall_limit = options.stall_limit.min(options.idle_limit);
    let watchdog = Watchdog::new(stall_limit);
    let mut input = BufReader::with_capacity(64 << 10, watchdog.watch(input));
    let mut output = watchdog.watch(output);
    let last_message = options.refusal.clone().map_or(LogMessage::Last, LogMessage::Error);
    let version = handshake::greet_client(
        &mut input,
        &mut output,
        options.version,
        &options.greeting,
        last_message,
    )
    .await?;
    if let Some(refusal) = &options.refusal {
        return Err(refusal.clone().into());
    }
    let mut connection =
        Connection { input: &mut input, output: &mut output, version, can_report: true };
    let result = async {
        loop {
            watchdog.set_limit(options.idle_limit);
            if connection.input.fill_buf().await?.is_empty() {
                return Ok(());
            }
            watchdog.set_limit(stall_limit);
            dispatch(connection.read().await?, &mut connection, handler).await?;
        }
    }
    .await;
    if let (Err(error), true) = (&result, connection.can_report) {
        watchdog.set_limit(Duration::from_secs(1));
        // A failure to send is ignored, since the client may be gone and `result` gives the cause.
        let _ = connection.send(&LogMessage::Error(RemoteError::new(error))).await;
    }
    result
}

/// The context of one request: its upload, and ways to send more than the response.
pub struct Call<'a> {
    version: Version,
    payload: Payload,
    upload: Upload<'a>,
    log: Vec<LogMessage>,
    download: Option<BoxStream<'static, io::Result<Bytes>>>,
}

enum Upload<'a> {
    None(tokio::io::Empty),
    /// An upload whose end can be found. It is read to that end even if the handler stops early.
    Delimited(Box<Input<'a>>),
    PulledNar(AsyncReader<PulledReader<&'a mut Input<'a>, &'a mut Output<'a>>>),
    Pulled(PulledReader<&'a mut Input<'a>, &'a mut Output<'a>>),
}

pub(crate) struct Outcome {
    response: Result<Vec<u8>, Error>,
    payload: Payload,
    log: Vec<LogMessage>,
    download: Option<BoxStream<'static, io::Result<Bytes>>>,
}

impl<'a> Call<'a> {
    /// The negotiated version.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The data that came with the request, whatever form it travels in.
    pub fn upload(&mut self) -> &mut Input<'a> {
        match &mut self.upload {
            Upload::None(reader) => reader,
            Upload::Delimited(reader) => reader.as_mut(),
            Upload::PulledNar(reader) => reader,
            Upload::Pulled(reader) => reader,
        }
    }

    /// Sends a line to the client's log, ahead of the response.
    pub fn log(&mut self, line: impl std::fmt::Display) {
        self.log.push(LogMessage::Next(format!("{line}\n").into()));
    }

    /// Gives the data for NarFromPath or ExportPath. If it fails midway, the connection is closed.
    pub fn set_download(&mut self, data: BoxStream<'static, io::Result<Bytes>>) {
        self.download = Some(data);
    }

    pub(crate) async fn end(mut self, response: Result<Vec<u8>, Error>) -> Result<Outcome, Error> {
        let drained = match &mut self.upload {
            Upload::None(_) => Ok(()),
            Upload::Pulled(reader) => reader.settle().await,
            Upload::Delimited(_) | Upload::PulledNar(_) => {
                tokio::io::copy_buf(self.upload(), &mut tokio::io::sink()).await.map(drop)
            }
        };
        match drained {
            Ok(()) => Ok(Outcome {
                response,
                payload: self.payload,
                log: self.log,
                download: self.download,
            }),
            Err(error) => Err(response.err().unwrap_or(error.into())),
        }
    }
}

pub(crate) struct Connection<'a> {
    input: &'a mut Input<'a>,
    output: &'a mut Output<'a>,
    pub version: Version,
    /// Whether an error can be sent. It cannot while the client expects NAR bytes.
    can_report: bool,
}

impl Connection<'_> {
    pub async fn read<T: Wire>(&mut self) -> Result<T, Error> {
        wire::decode(self.input, self.version).await
    }

    pub fn begin(&mut self, payload: Payload) -> Call<'_> {
        let (input, output): (&mut Input<'_>, &mut Output<'_>) = (self.input, self.output);
        let upload = match payload {
            Payload::RawNar => Upload::Delimited(Box::new(AsyncReader::new(input))),
            Payload::Framed => Upload::Delimited(Box::new(FramedReader::new(input))),
            Payload::PulledNar => {
                Upload::PulledNar(AsyncReader::new(PulledReader::new(input, output)))
            }
            Payload::Pulled => Upload::Pulled(PulledReader::new(input, output)),
            Payload::None | Payload::Written | Payload::NarFollows => {
                Upload::None(tokio::io::empty())
            }
        };
        Call { version: self.version, payload, upload, log: Vec::new(), download: None }
    }

    pub async fn answer(&mut self, outcome: Outcome) -> Result<(), Error> {
        for message in &outcome.log {
            self.send(message).await?;
        }
        let response = match outcome.response {
            Ok(response) => response,
            Err(Error::Remote(error)) => return self.send(&LogMessage::Error(error)).await,
            Err(error) => return self.send(&LogMessage::Error(RemoteError::new(error))).await,
        };
        let mut download =
            outcome.download.unwrap_or_else(|| futures_util::stream::empty().boxed());
        while outcome.payload == Payload::Written
            && let Some(chunk) = download.next().await
        {
            self.send(&LogMessage::Write(chunk?)).await?;
        }
        self.output
            .write_all(&[wire::encode(&LogMessage::Last, self.version)?, response].concat())
            .await?;
        if outcome.payload == Payload::NarFollows {
            self.can_report = false;
            while let Some(chunk) = download.next().await {
                self.output.write_all(&chunk?).await?;
            }
            self.can_report = true;
        }
        Ok(self.output.flush().await?)
    }

    async fn send(&mut self, message: &LogMessage) -> Result<(), Error> {
        wire::send(&mut self.output, message, self.version).await
    }
}
