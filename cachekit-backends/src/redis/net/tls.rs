//! TLS through rustls.

use std::{io, sync::Arc};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{
    TlsConnector,
    client::TlsStream,
    rustls::{
        ClientConfig, RootCertStore,
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    },
};

use crate::{Error, redis::address::Address};

#[derive(Clone)]
pub(in crate::redis) struct Tls(TlsConnector);

impl Tls {
    /// `ca` and the identity's certificate chain and key are PEM text.
    pub fn new(ca: Option<Vec<u8>>, identity: Option<(Vec<u8>, Vec<u8>)>) -> Result<Self, Error> {
        // The process's default is the program's to choose: use it, but never install one.
        let provider = CryptoProvider::get_default().cloned();
        #[allow(deprecated, reason = "ring builds with a C compiler alone")]
        let provider = provider.unwrap_or_else(|| Arc::new(ring::default_provider()));
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::config("redis tls", error))?
            .with_root_certificates(ca.map_or_else(system_roots, |ca| custom_roots(&ca))?);
        let config = match identity {
            None => builder.with_no_client_auth(),
            Some((chain, key)) => {
                let chain = certificates("redis cert", &chain)?;
                let key = PrivateKeyDer::from_pem_slice(&key)
                    .map_err(|_| Error::config("redis key", "holds no PEM private key"))?;
                let config = builder.with_client_auth_cert(chain, key);
                config.map_err(|error| Error::config("redis cert and key", error))?
            }
        };
        Ok(Self(Arc::new(config).into()))
    }

    pub fn can_verify(address: &Address) -> bool {
        matches!(address, Address::Tcp { host, .. } if ServerName::try_from(host.as_str()).is_ok())
    }

    pub(super) async fn encrypt<S>(&self, host: &str, socket: S) -> io::Result<TlsStream<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let handshake = self.0.connect(name, socket).await;
        handshake.map_err(|error| io::Error::other(format!("the TLS handshake failed: {error}")))
    }
}

fn system_roots() -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        return Err(Error::config("redis ca", "is needed: this system trusts no authority"));
    }
    Ok(roots)
}

fn custom_roots(pem: &[u8]) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates("redis ca", pem)? {
        roots.add(certificate).map_err(|error| Error::config("redis ca", error))?;
    }
    Ok(roots)
}

fn certificates(setting: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    let certificates = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    let certificates = certificates.ok().filter(|all| !all.is_empty());
    certificates.ok_or_else(|| Error::config(setting, "is not a list of PEM certificates"))
}
