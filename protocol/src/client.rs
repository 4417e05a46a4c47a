use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};

use crate::operations::{NarFromPath, Operation, Payload, QueryPathInfo};
use crate::streams::{FramedWriter, answer_pull};
use crate::values::{FoundPathInfo, LogMessage};
use crate::wire::{self, Encoder, Input};
use crate::{Error, ServerGreeting, Version, handshake};

const BUFFER_LEN: usize = 256 << 10;

/// One connection to a daemon. The daemon's log goes to `tracing`.
#[derive(Debug)]
pub struct Client<R, W> {
    input: BufReader<R>,
    output: W,
    version: Version,
    greeting: ServerGreeting,
    /// Whether an exchange is under way. It stays true if one fails or is cancelled.
    is_mid_exchange: bool,
}

type Upload<'a> = dyn AsyncRead + Unpin + Send + 'a;
type Download<'a> = dyn AsyncWrite + Unpin + Send + 'a;

impl<R: AsyncRead + Unpin + Send, W: AsyncWrite + Unpin + Send> Client<R, W> {
    /// Performs the handshake, offering versions up to `newest`.
    pub async fn connect(input: R, mut output: W, newest: Version) -> Result<Self, Error> {
        let mut input = BufReader::with_capacity(BUFFER_LEN, input);
        let (version, greeting) = handshake::greet_server(&mut input, &mut output, newest).await?;
        follow_log(&mut input, version, None, None).await?;
        Ok(Self { input, output, version, greeting, is_mid_exchange: false })
    }

    /// The negotiated version.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The server's greeting from the handshake.
    pub fn greeting(&self) -> &ServerGreeting {
        &self.greeting
    }

    /// Whether an exchange was left unfinished. If so, the client refuses all further calls.
    pub fn is_spoiled(&self) -> bool {
        self.is_mid_exchange
    }

    /// Runs an operation that has no payload.
    pub async fn call<O: Operation>(&mut self, request: &O) -> Result<O::Response, Error> {
        self.send(request, &[Payload::None]).await?;
        let log = follow_log(&mut self.input, self.version, None, None).await;
        self.receive(log).await
    }

    /// Queries a path's info. The error that old servers give for an absent path becomes `None`.
    pub async fn path_info(
        &mut self,
        path: &narfs_types::StorePath,
    ) -> Result<Option<narfs_types::PathInfo>, Error> {
        match self.call(&QueryPathInfo { path: path.clone() }).await {
            Ok(FoundPathInfo(info)) => Ok(info.map(|info| info.with_path(path.clone()))),
            Err(Error::Remote(error))
                if self.version.minor() < 17 && error.to_string().contains("is not valid") =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Runs an operation that uploads, in whichever form the version calls for.
    pub async fn upload<O: Operation>(
        &mut self,
        request: &O,
        mut data: impl AsyncRead + Unpin + Send,
    ) -> Result<O::Response, Error> {
        let forms = [Payload::RawNar, Payload::Framed, Payload::PulledNar, Payload::Pulled];
        let form = self.send(request, &forms).await?;
        let Self { input, output, version, .. } = self;
        let log = if matches!(form, Payload::Pulled | Payload::PulledNar) {
            follow_log(input, *version, Some((&mut data, output)), None).await
        } else {
            // The server may log while we write, and both would block if nobody read.
            let mut log = std::pin::pin!(follow_log(input, *version, None, None));
            let mut push = std::pin::pin!(push(&mut data, output, form));
            tokio::select! {
                biased;
                pushed = &mut push => match pushed {
                    // A server that closes the connection has often sent an error first.
                    Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {
                        return Err(log.await.err().unwrap_or(error.into()));
                    }
                    Err(error) => return Err(error.into()),
                    Ok(()) => log.await,
                },
                early = &mut log => return Err(early.err().unwrap_or_else(|| {
                    Error::Protocol("the server answered before the upload had ended".into())
                })),
            }
        };
        self.receive(log).await
    }

    /// Runs an operation whose payload the server sends, and writes that to `sink`.
    pub async fn download<O: Operation>(
        &mut self,
        request: &O,
        mut sink: impl AsyncWrite + Unpin + Send,
    ) -> Result<O::Response, Error> {
        let form = self.send(request, &[Payload::Written, Payload::NarFollows]).await?;
        let log = follow_log(&mut self.input, self.version, None, Some(&mut sink)).await;
        if log.is_ok() && form == Payload::NarFollows {
            tokio::io::copy_buf(&mut narfs_nar::AsyncReader::new(&mut self.input), &mut sink)
                .await?;
        }
        self.receive(log).await
    }

    /// Asks for a NAR. The connection comes back from [`NarDownload::finish`].
    pub async fn into_nar(mut self, request: &NarFromPath) -> Result<NarDownload<R, W>, Error> {
        self.send(request, &[Payload::NarFollows]).await?;
        follow_log(&mut self.input, self.version, None, None).await?;
        Ok(NarDownload { client: self, parser: narfs_nar::Parser::default() })
    }

    async fn send<O: Operation>(
        &mut self,
        request: &O,
        forms: &[Payload],
    ) -> Result<Payload, Error> {
        let (version, form) = (self.version, O::payload(self.version));
        if !O::exists_at(version) {
            return Err(Error::Unsupported { what: O::NAME, version });
        } else if !forms.contains(&form) {
            return Err(Error::Protocol(format!("{} takes the payload {form:?}", O::NAME)));
        }
        let mut message = Encoder::new(version);
        message.number(O::CODE);
        request.encode(&mut message)?;
        if std::mem::replace(&mut self.is_mid_exchange, true) {
            return Err(Error::Protocol("an earlier exchange was left unfinished".into()));
        }
        self.output.write_all(&message.into_bytes()).await?;
        self.output.flush().await?;
        Ok(form)
    }

    async fn receive<T: wire::Wire>(&mut self, log: Result<(), Error>) -> Result<T, Error> {
        let response = match log {
            Ok(()) => wire::decode(&mut self.input, self.version).await,
            Err(error) => Err(error),
        };
        self.is_mid_exchange = !matches!(response, Ok(_) | Err(Error::Remote(_)));
        response
    }
}

/// A connection on which a NAR is arriving.
#[derive(Debug)]
pub struct NarDownload<R, W> {
    client: Client<R, W>,
    parser: narfs_nar::Parser,
}

impl<R: AsyncRead + Unpin, W> NarDownload<R, W> {
    /// The next bytes, or `None` once the NAR is whole.
    pub async fn next(&mut self) -> Result<Option<bytes::Bytes>, Error> {
        use tokio::io::AsyncBufReadExt;

        if self.parser.is_done() {
            return Ok(None);
        }
        let buffer = self.client.input.fill_buf().await?;
        if buffer.is_empty() {
            return Err(Error::Closed);
        }
        let len = self.parser.skim(buffer).map_err(|error| Error::Protocol(error.to_string()))?;
        let chunk = bytes::Bytes::copy_from_slice(&buffer[..len]);
        self.client.input.consume(len);
        Ok(Some(chunk))
    }

    /// Returns the connection. It is usable only if the whole NAR was read, and nothing came after
    /// it.
    pub fn finish(mut self) -> Client<R, W> {
        self.client.is_mid_exchange =
            !self.parser.is_done() || !self.client.input.buffer().is_empty();
        self.client
    }
}

async fn push(
    data: &mut Upload<'_>,
    output: &mut Download<'_>,
    form: Payload,
) -> std::io::Result<()> {
    let mut data = BufReader::with_capacity(BUFFER_LEN, data);
    if form == Payload::RawNar {
        return tokio::io::copy_buf(&mut data, output).await.map(drop);
    }
    let mut frames = FramedWriter::new(output);
    tokio::io::copy_buf(&mut data, &mut frames).await?;
    frames.shutdown().await
}

/// Reads stderr messages until the response is due.
async fn follow_log(
    input: &mut Input<'_>,
    version: Version,
    mut pulled: Option<(&mut Upload<'_>, &mut Download<'_>)>,
    mut sink: Option<&mut Download<'_>>,
) -> Result<(), Error> {
    loop {
        match (wire::decode(input, version).await?, &mut pulled, &mut sink) {
            (LogMessage::Last, ..) => return Ok(()),
            (LogMessage::Error(error), ..) => return Err(error.into()),
            (LogMessage::Read(most), Some((data, output)), _) => {
                answer_pull(most, data, output).await?
            }
            (LogMessage::Write(bytes), _, Some(sink)) => sink.write_all(&bytes).await?,
            (LogMessage::Read(_) | LogMessage::Write(_), ..) => {
                return Err(Error::Protocol(
                    "the server moved data that this request has none of".into(),
                ));
            }
            (message, ..) => message.trace(),
        }
    }
}
