//! A certification authority whose certificate has been accepted.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, anyhow};
use aws_lc_rs::digest::{Context as Sha, SHA256};
use bytes::Bytes;
use rpki::repository::{Cert, ResourceCert};
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::profile::{self, Clock};
use crate::payload::Timestamp;

/// All that the walk needs of a CA certificate. It is cached, so that an unchanged one is not even
/// decoded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subject {
    pub key: String,
    /// A digest of everything on which the validity of its products depends, resources included.
    pub identity: String,
    pub manifest: uri::Rsync,
    pub notify: Option<uri::Https>,
    pub expires: Timestamp,
}

impl Subject {
    pub fn of(cert: &ResourceCert) -> Result<Subject> {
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
            &profile::name_bytes(cert.subject()),
            cert.ca_repository().map_or(&[], |directory| directory.as_slice()),
            manifest.as_slice(),
            notify.map_or(&[], |notify| notify.as_slice()),
            &ipv4,
            &ipv6,
            cert.as_resources().to_string().as_bytes(),
        ]);
        Ok(Subject {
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

/// A URI of any length as the status shows it. The digest keeps two long ones apart.
pub fn shorten(uri: String) -> String {
    match uri.len() {
        ..=500 => uri,
        _ => format!("{uri:.400}#{}", digest(&[uri.as_bytes()])),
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

pub struct Ca {
    pub subject: Subject,
    /// Its place among the TALs.
    pub anchor: usize,
    /// The earliest end of its certificate, and of its parent's manifest and CRL.
    pub expires: Timestamp,
    parent: Option<Arc<Ca>>,
    der: Bytes,
    cert: OnceLock<Result<ResourceCert, String>>,
}

impl Ca {
    pub fn root(cert: ResourceCert, anchor: usize) -> Result<Arc<Ca>> {
        let subject = Subject::of(&cert)?;
        Ok(Arc::new(Ca {
            expires: subject.expires,
            subject,
            anchor,
            parent: None,
            der: Bytes::new(),
            cert: Ok(cert).into(),
        }))
    }

    /// Without `cert`, `der` is decoded and verified again if it is ever needed.
    pub fn child(
        self: &Arc<Ca>,
        subject: Subject,
        der: Bytes,
        cert: Option<ResourceCert>,
        point_expires: Timestamp,
    ) -> Arc<Ca> {
        let (expires, cert) = (point_expires.min(subject.expires), cert.map(Ok));
        let cert = cert.map_or_else(OnceLock::new, OnceLock::from);
        Arc::new(Ca {
            subject,
            anchor: self.anchor,
            expires,
            parent: Some(self.clone()),
            der,
            cert,
        })
    }

    pub fn cert(&self, clock: Clock) -> Result<&ResourceCert> {
        let verify = || {
            let issuer = self.parent.as_ref().context("it has no issuer")?.cert(clock)?;
            anyhow::Ok(profile::ca(
                Cert::decode(self.der.clone())?,
                issuer,
                clock,
                &mut Default::default(),
            )?)
        };
        let cert = self.cert.get_or_init(|| verify().map_err(|error| format!("{error:#}")));
        cert.as_ref().map_err(|cause| anyhow!("its CA certificate: {cause}"))
    }

    /// The key of the highest CA in its chain that does not publish where its trust anchor does.
    pub fn delegation(&self) -> &str {
        let chain: Vec<_> =
            [self].into_iter().chain(self.ancestors()).map(|ca| &ca.subject).collect();
        let root = chain[chain.len() - 1];
        let is_elsewhere = |subject: &&&Subject| {
            subject.notify != root.notify
                || (root.notify.is_none() && subject.manifest.module() != root.manifest.module())
        };
        &chain.iter().rev().find(is_elsewhere).unwrap_or(&root).key
    }

    pub fn ancestors(&self) -> impl Iterator<Item = &Ca> {
        std::iter::successors(self.parent.as_deref(), |ca| ca.parent.as_deref())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_uris_are_shortened_and_stay_distinct() {
        let [a, b] = ["a", "b"].map(|end| shorten("x".repeat(1 << 20) + end));
        assert_eq!([a.len(), b.len()], [465; 2]);
        assert_ne!(a, b);
        assert_eq!(shorten("x".repeat(500)), "x".repeat(500));
    }
}
