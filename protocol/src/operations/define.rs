use crate::Version;
use crate::wire::Wire;

/// A request, with its operation code, its response type and its payload.
pub trait Operation: Wire {
    /// The operation's number on the wire.
    const CODE: u64;
    /// The operation's name, for messages.
    const NAME: &'static str;
    /// What the server answers.
    type Response: Wire;

    /// Whether this form of the operation exists at `version`.
    fn exists_at(version: Version) -> bool;

    /// The bulk data that is sent with the operation at `version`.
    fn payload(version: Version) -> Payload;
}

/// How bulk data travels with an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payload {
    /// The operation has no bulk data.
    None,
    /// The client sends a NAR right after the request.
    RawNar,
    /// The client sends frames right after the request.
    Framed,
    /// The server pulls a NAR with STDERR_READ.
    PulledNar,
    /// The server pulls an export stream with STDERR_READ.
    Pulled,
    /// The server sends the data with STDERR_WRITE, before the response.
    Written,
    /// The server sends a NAR after the response.
    NarFollows,
}

/// Defines a request type, a method of `Handler` and an arm of the server's dispatch for each
/// operation.
macro_rules! operations {
    ($(
        $(#[doc = $doc:literal])* $(#[derive($derive:ident)])?
        $code:literal $name:ident $method:ident ($minors:pat) $fields:tt
            -> $response:ty $(, |$minor:pat_param| $payload:expr)?;
    )*) => {
        $(
            wire_struct! { $(#[doc = $doc])* $(#[derive($derive)])? pub struct $name $fields }

            impl Operation for $name {
                const CODE: u64 = $code;
                const NAME: &'static str = stringify!($name);
                type Response = $response;

                fn exists_at(version: $crate::Version) -> bool {
                    matches!(version.minor(), $minors)
                }

                #[allow(unreachable_patterns, clippy::match_single_binding, reason = "most have no payload")]
                fn payload(version: $crate::Version) -> Payload {
                    match version.minor() {
                        $($minor => $payload,)?
                        _ => Payload::None,
                    }
                }
            }
        )*

        /// What a server does with each request. One that is left out gets [`Handler::refuse`].
        pub trait Handler: Sync {
            /// The error for an operation that this server does not do.
            fn refuse(&self, operation: &'static str) -> RemoteError {
                RemoteError::new(format_args!("this server does not support {operation}"))
            }

            $(
                $(#[doc = $doc])*
                fn $method(
                    &self,
                    _request: $name,
                    _call: &mut $crate::Call<'_>,
                ) -> impl Future<Output = Result<$response, RemoteError>> + Send {
                    std::future::ready(Err(self.refuse($name::NAME)))
                }
            )*
        }

        /// Reads the request that has the number `code`, and answers it.
        pub(crate) async fn dispatch(
            code: u64,
            connection: &mut $crate::server::Connection<'_>,
            handler: &impl Handler,
        ) -> Result<(), $crate::Error> {
            $(if code == $code && $name::exists_at(connection.version) {
                let request: $name = connection.read().await?;
                let mut call = connection.begin($name::payload(connection.version));
                let response = Box::pin(handler.$method(request, &mut call)).await;
                let version = call.version();
                let response = response.map_err(Into::into).and_then(|r| $crate::wire::encode(&r, version));
                let outcome = call.end(response).await?;
                return connection.answer(outcome).await;
            })*
            Err($crate::Error::Protocol(format!("{} has no operation {code}", connection.version)))
        }
    };
}
