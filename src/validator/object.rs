//! One file of a publication point. A bad one costs only itself.

use anyhow::{Context, Result, ensure};
use bcder::ConstOid;
use bytes::Bytes;
use rpki::repository::x509::Serial;
use rpki::repository::{Cert, Crl, ResourceCert};
use rpki::{oid, uri};

use super::constraints::Constraints;
use super::deviations::Deviations;
use super::profile::{self, Clock, timestamp};
use super::resources::Resources;
use super::signed::{self, Signed};
use super::{aspa, ghostbusters, roa, tak, x509};
use crate::payload::{Asn, Aspa, RouterKey, Ski, Timestamp, Vrp};

/// RFC 8209 sets no bound, and a range of a few bytes could ask for billions of records.
const MAX_ROUTER_ASNS: usize = 256;

/// What an accepted object holds.
pub enum ValidatedObject {
    Roa(Vec<Vrp>),
    Aspa(Aspa),
    Router(Vec<RouterKey>),
    Ca(Box<ResourceCert>),
    /// A Trust Anchor Key object that announces this key.
    Successor(String),
    /// Of a type that gives routers nothing.
    Other,
}

/// What the products of one CA are checked against.
pub struct Issuer<'a> {
    pub cert: &'a ResourceCert,
    pub crl: &'a Crl,
    pub crl_uri: &'a uri::Rsync,
    pub clock: Clock,
    pub constraints: &'a Constraints,
}

/// What is learnt of an object, whatever the verdict on it.
pub struct Remarks {
    /// When its certificate becomes valid, and when it ends. Time may change even a bad verdict.
    pub validity: [Timestamp; 2],
    pub serial: Serial,
    pub deviations: Deviations,
}

impl Default for Remarks {
    fn default() -> Self {
        Remarks {
            validity: [Timestamp::NEVER; 2],
            serial: 0u64.into(),
            deviations: Deviations::default(),
        }
    }
}

impl Remarks {
    fn note(&mut self, cert: &Cert) {
        self.validity = [cert.validity().not_before(), cert.validity().not_after()].map(timestamp);
        self.serial = cert.serial_number();
    }
}

impl Issuer<'_> {
    /// `kind` is the extension of its file name.
    pub fn examine(
        &self,
        kind: &str,
        der: Bytes,
        remarks: &mut Remarks,
    ) -> Result<ValidatedObject> {
        match kind {
            "roa" => {
                self.signed(&der, &oid::ROUTE_ORIGIN_AUTHZ, remarks, |content, ee, deviations| {
                    let vrps = roa::vrps(content, deviations)?;
                    roa::check_resources(&vrps, ee)?;
                    self.constraints.check(&Resources::of(ee))?;
                    Ok(ValidatedObject::Roa(vrps))
                })
            }
            "asa" => self.signed(&der, &oid::CT_ASPA, remarks, |content, ee, _| {
                let aspa = aspa::decode(content)?;
                aspa::check_resources(&aspa, ee)?;
                self.constraints.check(&Resources::of(ee))?;
                Ok(ValidatedObject::Aspa(aspa))
            }),
            "gbr" => self.signed(&der, &ghostbusters::CONTENT_TYPE, remarks, |content, ee, _| {
                profile::check_inherits(ee)?;
                ghostbusters::check_card(content).map(|()| ValidatedObject::Other)
            }),
            "tak" => self.signed(&der, &tak::CONTENT_TYPE, remarks, |content, ee, _| {
                profile::check_inherits(ee)?;
                let successor = tak::decode(content)?.successor_of(self.cert)?;
                Ok(successor.map_or(ValidatedObject::Other, ValidatedObject::Successor))
            }),
            "cer" => {
                let cert = x509::certificate(der, &mut remarks.deviations)?;
                remarks.note(&cert);
                if cert.basic_ca().is_some() || cert.extended_key_usage().is_none() {
                    let cert = profile::ca(cert, self.cert, self.clock, &mut remarks.deviations)?;
                    self.check_revocation(&cert)?;
                    return Ok(ValidatedObject::Ca(Box::new(cert)));
                }
                profile::router(&cert, self.cert, self.clock, &mut remarks.deviations)?;
                self.check_revocation(&cert)?;
                let keys = router_keys(&cert)?;
                self.constraints.check(&keys.iter().map(|key| key.asn.into()).collect())?;
                Ok(ValidatedObject::Router(keys))
            }
            _ => Ok(ValidatedObject::Other),
        }
    }

    fn signed(
        &self,
        der: &Bytes,
        content_type: &ConstOid,
        remarks: &mut Remarks,
        read: impl FnOnce(&[u8], &ResourceCert, &mut Deviations) -> Result<ValidatedObject>,
    ) -> Result<ValidatedObject> {
        let Signed { content, cert } = Signed::decode(der, content_type, &mut remarks.deviations)?;
        remarks.note(&cert);
        let ee = signed::validate(cert, self.cert, self.clock, &mut remarks.deviations)?;
        self.check_revocation(&ee)?;
        read(&content, &ee, &mut remarks.deviations)
    }

    pub fn check_revocation(&self, cert: &Cert) -> Result<()> {
        ensure!(
            cert.crl_uri() == Some(self.crl_uri),
            "its certificate names another CRL than the manifest's"
        );
        ensure!(!self.crl.contains(cert.serial_number()), "its certificate is revoked");
        Ok(())
    }
}

pub fn router_keys(cert: &Cert) -> Result<Vec<RouterKey>> {
    let blocks = cert.as_resources().to_blocks().ok().context("it inherits AS numbers")?;
    let asns: Vec<_> = blocks
        .iter()
        .flat_map(|block| block.min().into_u32()..=block.max().into_u32())
        .take(MAX_ROUTER_ASNS + 1)
        .collect();
    ensure!(asns.len() <= MAX_ROUTER_ASNS, "it has more than {MAX_ROUTER_ASNS} AS numbers");
    let (ski, spki) = (
        Ski::try_from(cert.subject_key_identifier().as_slice())?,
        cert.subject_public_key_info().to_info_bytes(),
    );
    asns.into_iter().map(|asn| Ok(RouterKey::new(Asn(asn), ski, &spki)?)).collect()
}
