//! The gRPC methods, and the socket that they are served on.

use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream;
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Mutex;
use tonic::body::Body;
use tonic::codec::{Codec, EncodeBody};
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Status, Streaming};
use tonic_prost::ProstCodec;

use crate::messages::*;
use crate::volumes::Volumes;
use crate::{DRIVER_NAME, authority, rules};

const BUFFER_LEN: usize = 16 << 10;

type Request = hyper::Request<Incoming>;
type Response = hyper::Response<Body>;

/// The driver of one node.
pub struct Driver {
    node_id: String,
    /// The calls take turns, so two for one volume cannot get in each other's way.
    volumes: Arc<Mutex<Volumes>>,
}

impl Driver {
    /// `store` is the mount that this process serves, with symlinks resolved. Blocks.
    pub fn new(store: PathBuf, node_id: String) -> io::Result<Self> {
        Ok(Self { node_id, volumes: Arc::new(Volumes::new(store)?.into()) })
    }

    /// Answers root alone, since a caller can have the store mounted anywhere.
    pub async fn serve(self, listener: UnixListener) {
        let driver = Arc::new(self);
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            if !stream.peer_cred().is_ok_and(|peer| peer.uid() == 0) {
                continue;
            }
            tokio::spawn(driver.clone().converse(stream));
        }
    }

    async fn converse(self: Arc<Self>, stream: UnixStream) {
        let service = service_fn(move |request| {
            let driver = self.clone();
            async move { Ok::<_, Infallible>(driver.answer(request).await) }
        });
        let ((input, output), (filtered, filter)) =
            (stream.into_split(), tokio::io::duplex(BUFFER_LEN));
        let connection = TokioIo::new(tokio::io::join(filtered, output));
        let served =
            http2::Builder::new(TokioExecutor::new()).serve_connection(connection, service);
        // However a connection ends, the kubelet opens another.
        let _ = tokio::join!(served, authority::copy_without_authority(input, filter));
    }

    async fn answer(&self, request: Request) -> Response {
        match request.uri().path() {
            "/pluginregistration.Registration/GetInfo" => {
                // With no endpoint, the kubelet goes on using this socket.
                let (kind, name) = ("CSIPlugin".into(), DRIVER_NAME.into());
                constant(
                    request,
                    PluginInfo { kind, name, supported_versions: vec!["1.0.0".into()] },
                )
                .await
            }
            "/pluginregistration.Registration/NotifyRegistrationStatus" => {
                let note = async |status: RegistrationStatus| {
                    match status.plugin_registered {
                        true => {
                            tracing::info!("the kubelet has registered the driver {DRIVER_NAME}")
                        }
                        false => {
                            tracing::error!("the kubelet refuses the driver: {}", status.error)
                        }
                    }
                    Ok(())
                };
                unary(request, note).await
            }
            "/csi.v1.Identity/GetPluginInfo" => {
                let (name, vendor_version) = (DRIVER_NAME.into(), env!("CARGO_PKG_VERSION").into());
                constant(request, GetPluginInfoResponse { name, vendor_version }).await
            }
            "/csi.v1.Identity/Probe" => {
                let probe = async |()| match self.with_volumes(|it| it.check_store()).await {
                    Ok(()) => Ok(ProbeResponse { ready: Some(true) }),
                    Err(status) => Err(Status::failed_precondition(status.message())),
                };
                unary(request, probe).await
            }
            "/csi.v1.Identity/GetPluginCapabilities" | "/csi.v1.Node/NodeGetCapabilities" => {
                constant(request, ()).await
            }
            "/csi.v1.Node/NodeGetInfo" => {
                constant(request, NodeGetInfoResponse { node_id: self.node_id.clone() }).await
            }
            "/csi.v1.Node/NodePublishVolume" => {
                let publish = async |request| {
                    let target = rules::target_to_publish(&request)?;
                    self.with_volumes(move |volumes| volumes.publish(&target)).await
                };
                unary(request, publish).await
            }
            "/csi.v1.Node/NodeUnpublishVolume" => {
                let unpublish = async |request| {
                    let target = rules::target_to_unpublish(&request)?;
                    self.with_volumes(move |volumes| volumes.unpublish(&target)).await
                };
                unary(request, unpublish).await
            }
            _ => Status::unimplemented("narfs has only the node's side of ephemeral volumes")
                .into_http(),
        }
    }

    async fn with_volumes(
        &self,
        work: impl FnOnce(&mut Volumes) -> Result<(), Status> + Send + 'static,
    ) -> Result<(), Status> {
        let mut volumes = self.volumes.clone().lock_owned().await;
        let done = tokio::task::spawn_blocking(move || work(&mut volumes)).await;
        let done = done.unwrap_or_else(|error| Err(Status::internal(error.to_string())));
        done.inspect_err(|status| tracing::warn!("a CSI call has failed: {}", status.message()))
    }
}

async fn constant<Output: Message + 'static>(request: Request, output: Output) -> Response {
    unary(request, async |()| Ok(output)).await
}

/// Decodes one message, and answers with another.
async fn unary<Input, Output, Work>(
    request: Request,
    method: impl FnOnce(Input) -> Work,
) -> Response
where
    Input: Message + Default + 'static,
    Output: Message + 'static,
    Work: Future<Output = Result<Output, Status>>,
{
    let decoder = ProstCodec::<Output, Input>::default().decoder();
    let mut messages = Streaming::new_request(decoder, request.into_body(), None, None);
    let output = match messages.message().await {
        Ok(Some(input)) => method(input).await,
        Ok(None) => Err(Status::internal("the request has no message")),
        Err(status) => Err(status),
    };
    match output {
        Ok(output) => respond(output),
        Err(status) => status.into_http(),
    }
}

fn respond<Output: Message + 'static>(output: Output) -> Response {
    let (encoder, messages) =
        (ProstCodec::<Output, ()>::default().encoder(), stream::iter([Ok(output)]));
    let body = EncodeBody::new_server(encoder, messages, None, Default::default(), None);
    let mut response = Response::new(Body::new(body));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}
