//! A port's certificate.

use std::{path::Path, sync::Arc};

use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

use crate::failure::{Failure, Result};

/// Both files are PEM, and the first has the whole chain.
pub fn acceptor(certificate: &Path, key: &Path) -> Result<TlsAcceptor> {
    let chain: Vec<_> = CertificateDer::pem_file_iter(certificate)
        .and_then(Iterator::collect)
        .map_err(|cause| Failure::usage(cause).at("--tls-cert"))?;
    if chain.is_empty() {
        return Err(Failure::usage("--tls-cert: the file holds no certificate in PEM"));
    }
    let key =
        PrivateKeyDer::from_pem_file(key).map_err(|cause| Failure::usage(cause).at("--tls-key"))?;
    #[allow(deprecated, reason = "ring is the provider that builds with no more than a C compiler")]
    let config = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| Failure::usage(cause).at("--tls-cert and --tls-key"))?;
    Ok(Arc::new(config).into())
}
