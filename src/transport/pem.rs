//! Certificates and private keys in PEM, for either end of a TLS connection.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, RootCertStore};

use crate::confine::opener;

pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

/// The text of a file, and its path for messages.
#[derive(Clone, PartialEq, Eq)]
pub struct Pem {
    path: PathBuf,
    text: String,
}

impl Pem {
    pub fn new(path: &Path, text: &str) -> Pem {
        Pem { path: path.to_owned(), text: text.trim_start_matches('\u{feff}').to_owned() }
    }

    pub fn read(path: &Path) -> Result<Pem> {
        let mut bytes = Vec::new();
        let read = opener::open(path).and_then(|mut file| file.read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Pem::new(path, &String::from_utf8_lossy(&bytes)))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.text.as_bytes()
    }

    /// At least one, in the order of the file.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        let path = self.path.display();
        let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(self.as_bytes()).collect();
        let all = all.map_err(|_| anyhow!("{path} is cut or damaged PEM"))?;
        ensure!(!all.is_empty(), "{path} holds no certificate in PEM form");
        Ok(all)
    }

    /// The certificates as authorities to trust.
    pub fn roots(&self) -> Result<RootCertStore> {
        let mut roots = RootCertStore::empty();
        for (number, certificate) in (1..).zip(self.certificates()?) {
            roots
                .add(certificate)
                .with_context(|| format!("{}, certificate {number}", self.path.display()))?;
        }
        Ok(roots)
    }

    pub fn private_key(&self) -> Result<PrivateKeyDer<'static>> {
        let path = self.path.display();
        // The parser's errors quote the file, so they stay out of the message.
        match PrivateKeyDer::from_pem_slice(self.as_bytes()) {
            Ok(key) => Ok(key),
            Err(_) if self.text.contains("ENCRYPTED") => {
                bail!("the key in {path} has a passphrase; remove it")
            }
            Err(pem::Error::NoItemsFound) => bail!("{path} holds no private key in PEM form"),
            Err(_) => bail!("{path} is cut or damaged PEM"),
        }
    }

    /// The certificates as a chain, whose first one must belong to `key`.
    pub fn certified_by(&self, key: &Pem) -> Result<CertifiedKey> {
        let (chain_path, key_path) = (self.path.display(), key.path.display());
        CertifiedKey::from_der(self.certificates()?, key.private_key()?, &provider()).map_err(|error| {
            match error {
                rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
                    anyhow!("the key in {key_path} does not belong to the first certificate in {chain_path}")
                }
                error => anyhow!("cannot use {chain_path} with the key in {key_path}: {error}"),
            }
        })
    }
}

/// The system's authorities, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
pub fn system_roots() -> Result<Vec<CertificateDer<'static>>> {
    let roots = opener::system_roots()?;
    ensure!(
        !roots.is_empty(),
        "the system trusts no authority; install ca-certificates or set ca-file"
    );
    Ok(roots)
}

/// Puts into words the two ways in which a server's certificate is most often refused.
pub fn explain(cause: String) -> String {
    if cause.contains("UnknownIssuer") {
        "the server's certificate is from an unknown authority; name that in ca-file".into()
    } else if cause.contains("CaUsedAsEndEntity") {
        "the server's certificate is an authority's; make one with basicConstraints=CA:FALSE".into()
    } else {
        cause
    }
}
