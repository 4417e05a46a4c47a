//! Which servers' certificates are accepted, and which one we show.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::StoreError;

const MAX_FILE_MIB: u64 = 16;
/// The DER that stands before a common name in a certificate's subject.
const COMMON_NAME: [u8; 5] = [6, 3, 85, 4, 3];

/// Reads the files, and so blocks. With no `roots_file`, the system's roots are trusted, and on a
/// system that has none, Mozilla's.
pub fn config(
    provider: Arc<CryptoProvider>,
    roots_file: Option<&Path>,
    identity: &[PathBuf],
) -> Result<ClientConfig, StoreError> {
    let listed = match roots_file {
        Some(file) => certificates(&read(file)?).map_err(|error| error.context(file.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(listed.iter().cloned()).0 == 0 && roots_file.is_none() {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone())
        .build()
        .map_err(StoreError::permanent)?;
    let verifier = Arc::new(Verifier { usual, listed });
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(StoreError::permanent)?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = if identity.is_empty() {
        builder.with_no_client_auth()
    } else {
        let pem =
            identity.iter().map(|file| read(file)).collect::<Result<Vec<_>, _>>()?.join(&b'\n');
        let key = PrivateKeyDer::from_pem_slice(&pem).map_err(|_| {
            StoreError::permanent("tls-private-key holds no unencrypted key in PEM form")
        })?;
        builder.with_client_auth_cert(certificates(&pem)?, key).map_err(StoreError::permanent)?
    };
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

fn read(file: &Path) -> Result<Vec<u8>, StoreError> {
    let read =
        std::fs::File::open(file).and_then(|it| narfs_types::text::read_bytes(it, MAX_FILE_MIB));
    read.map_err(|error| StoreError::from(error).context(file.display()))
}

/// One damaged certificate in a bundle does not rule out the rest.
fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, StoreError> {
    let found = Vec::from_iter(CertificateDer::pem_slice_iter(pem).take(1 << 16).flatten());
    if found.is_empty() {
        Err(StoreError::permanent("there is no certificate in PEM form"))
    } else {
        Ok(found)
    }
}

/// Also accepts a server that shows one of the roots itself, as curl does.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

/// Whether this is a fault that `openssl req -x509` gives a certificate. The dates are checked
/// before either of these.
fn is_usual_for_self_signed(error: &CertificateError) -> bool {
    match error {
        CertificateError::Other(other) => {
            matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
        }
        _ => matches!(
            error,
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        ),
    }
}

fn names_host(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let Ok(parsed) = webpki::EndEntityCert::try_from(certificate) else { return false };
    match parsed.verify_is_valid_for_subject_name(host) {
        Ok(()) => true,
        // The common name counts only in a certificate that has no other names.
        Err(webpki::Error::CertNotValidForName(names)) if names.presented.is_empty() => {
            common_name(parsed.subject())
                .is_some_and(|name| name.eq_ignore_ascii_case(host.to_str().as_bytes()))
        }
        Err(_) => false,
    }
}

fn common_name(subject: &[u8]) -> Option<&[u8]> {
    let start = subject.windows(COMMON_NAME.len()).rposition(|it| it == COMMON_NAME)?;
    let [_kind, len, rest @ ..] = &subject[start + COMMON_NAME.len()..] else { return None };
    rest.get(..usize::from(*len))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(shown, intermediates, host, ocsp_response, now) {
            Err(Error::InvalidCertificate(error))
                if is_usual_for_self_signed(&error) && self.listed.contains(shown) =>
            {
                let verdict = names_host(shown, host).then(ServerCertVerified::assertion);
                verdict.ok_or(CertificateError::NotValidForName.into())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
