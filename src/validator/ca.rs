//! A certification authority whose certificate has been accepted.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use aws_lc_rs::digest::{Context as Sha, SHA256};
use bytes::Bytes;
use rpki::repository::{Cert, ResourceCert};
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::profile::{self, Clock};
use super::resources::Resources;
use crate::payload::Timestamp;

/// All that the tree needs of a CA certificate. It is cached, so that an unchanged one is not even
/// decoded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subject {
    pub key: String,
    /// A digest of everything on which the validity of its products depends, resources included.
    pub identity: String,
    pub manifest: uri::Rsync,
    pub notify: Option<uri::Https>,
    pub expires: Timestamp,
    /// Its resources, if it does not publish in the same repository as its issuer.
    pub delegated: Option<Resources>,
}

impl Subject {
    pub fn of(cert: &ResourceCert, issuer: Option<&Subject>) -> Result<Subject> {
        let (manifest, notify) =
            (cert.rpki_manifest().context("it names no manifest")?, cert.rpki_notify());
        let [ipv4, ipv6] = [cert.v4_resources(), cert.v6_resources()].map(|blocks| {
            blocks
                .iter()
                .flat_map(|block| [block.min(), block.max()])
                .flat_map(|end| end.to_bits().to_be_bytes())
                .collect::<Vec<_>>()
        });
        let identity = digest(&[
            cert.subject_public_key_info().bits(),
            &super::names::name_bytes(cert.subject()),
            cert.ca_repository().map_or(&[], |directory| directory.as_slice()),
            manifest.as_slice(),
            notify.map_or(&[], |notify| notify.as_slice()),
            &ipv4,
            &ipv6,
            cert.as_resources().to_string().as_bytes(),
        ]);
        let is_beside = |issuer: &Subject| {
            issuer.notify.as_ref() == notify && issuer.manifest.module() == manifest.module()
        };
        Ok(Subject {
            delegated: (!issuer.is_some_and(is_beside)).then(|| Resources::of(cert)),
            key: cert.subject_key_identifier().to_string(),
            identity,
            manifest: manifest.clone(),
            notify: notify.cloned(),
            expires: profile::timestamp(cert.validity().not_after()),
        })
    }

    /// Names the stored state of its publication point, whatever resources it is given.
    pub fn point_name(&self) -> String {
        digest(&[
            self.key.as_bytes(),
            self.manifest.as_slice(),
            self.notify.as_ref().map_or(&[], |notify| notify.as_slice()),
        ])
    }
}

pub fn digest(parts: &[&[u8]]) -> String {
    let mut sha = Sha::new(&SHA256);
    for part in parts {
        sha.update(&(part.len() as u64).to_be_bytes());
        sha.update(part);
    }
    hex::encode(sha.finish())
}

/// One accepted CA certificate.
pub struct Ca {
    pub subject: Subject,
    /// The earliest end of its certificate, and of its parent's manifest and CRL.
    pub expires: Timestamp,
    pub der: Bytes,
    /// Without it, `der` is decoded and verified again when it is needed.
    cert: Mutex<Option<Arc<ResourceCert>>>,
}

impl Ca {
    pub fn new(
        subject: Subject,
        der: Bytes,
        cert: Option<Arc<ResourceCert>>,
        issuer_expires: Timestamp,
    ) -> Arc<Ca> {
        let expires = issuer_expires.min(subject.expires);
        Arc::new(Ca { subject, expires, der, cert: Mutex::new(cert) })
    }

    fn cert(&self) -> MutexGuard<'_, Option<Arc<ResourceCert>>> {
        self.cert.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A CA and the certificates above it, up to its trust anchor's.
pub struct Chain {
    pub ca: Arc<Ca>,
    /// The nearest first.
    pub issuers: Vec<Arc<Ca>>,
}

impl Chain {
    pub fn cert(&self) -> Result<Arc<ResourceCert>> {
        verified(&self.ca, &self.issuers).context("its CA certificate")
    }

    /// Frees the decoded certificate, which takes more memory than all else that is kept of a CA.
    pub fn forget_cert(&self) {
        self.ca.cert().take_if(|_| !self.issuers.is_empty());
    }
}

fn verified(ca: &Ca, issuers: &[Arc<Ca>]) -> Result<Arc<ResourceCert>> {
    if let Some(cert) = ca.cert().clone() {
        return Ok(cert);
    }
    let (issuer, above) = issuers.split_first().context("it has no issuer")?;
    let issuer = verified(issuer, above)?;
    let cert = Cert::decode(ca.der.clone())?;
    // Whether it holds now is part of the findings on its issuer.
    let clock = Clock(ca.subject.expires);
    let cert = profile::ca(cert, &issuer, clock, &mut Default::default())?;
    Ok(ca.cert().insert(Arc::new(cert)).clone())
}
