//! One file of a publication point. A bad one costs only itself.

use anyhow::{Context, Result, ensure};
use bcder::ConstOid;
use bytes::Bytes;
use rpki::repository::{Cert, Crl, ResourceCert};
use rpki::{oid, uri};

use super::plain::Shortcut;
use super::profile::{self, Clock, timestamp};
use super::signed::{self, Signed};
use super::{aspa, ghostbusters, roa, x509};
use crate::payload::{Asn, Aspa, RouterKey, Ski, Timestamp, Vrp};

/// RFC 8209 sets no bound, and a range of a few bytes could ask for billions of records.
const MAX_ROUTER_ASNS: usize = 256;

pub enum ValidatedObject {
    Roa(Vec<Vrp>),
    Aspa(Aspa),
    Router(Vec<RouterKey>),
    Ca(Box<ResourceCert>),
    /// Of a type that gives routers nothing.
    Other,
}

impl ValidatedObject {
    pub fn records(&self) -> usize {
        match self {
            ValidatedObject::Roa(vrps) => vrps.len(),
            ValidatedObject::Aspa(aspa) => aspa.providers().len(),
            ValidatedObject::Router(keys) => keys.len(),
            ValidatedObject::Ca(_) | ValidatedObject::Other => 0,
        }
    }
}

/// What the products of one CA are checked against.
pub struct Issuer<'a> {
    pub cert: &'a ResourceCert,
    pub crl: &'a Crl,
    pub crl_uri: &'a uri::Rsync,
    pub clock: Clock,
    pub shortcut: Option<Shortcut<'a>>,
}

/// When the certificate of an object becomes valid, and when it ends.
pub type Validity = [Timestamp; 2];

impl Issuer<'_> {
    /// Sets `validity` as soon as it is known, since time may change even a bad verdict.
    pub fn examine(
        &self,
        uri: &uri::Rsync,
        der: Bytes,
        validity: &mut Validity,
    ) -> Result<ValidatedObject> {
        let kind = uri.path().rsplit('.').next().unwrap_or_default();
        let shortcut = self.shortcut.as_ref().filter(|_| kind == "roa");
        if let Some((vrps, period)) =
            shortcut.and_then(|shortcut| shortcut.roa(&der, self.crl, self.clock))
        {
            *validity = ends(period);
            return Ok(ValidatedObject::Roa(vrps));
        }
        match kind {
            "roa" => self.signed(&der, &oid::ROUTE_ORIGIN_AUTHZ, validity, |content, ee| {
                let vrps = roa::vrps(content)?;
                roa::check_resources(&vrps, ee)?;
                Ok(ValidatedObject::Roa(vrps))
            }),
            "asa" => self.signed(&der, &oid::CT_ASPA, validity, |_, ee| {
                let aspa = aspa::decode(der.clone())?;
                aspa::check_resources(&aspa, ee)?;
                Ok(ValidatedObject::Aspa(aspa))
            }),
            "gbr" => self.signed(&der, &ghostbusters::CONTENT_TYPE, validity, |content, ee| {
                profile::check_inherits(ee)?;
                ghostbusters::check_card(content).map(|()| ValidatedObject::Other)
            }),
            "cer" => {
                let cert = x509::certificate(der)?;
                *validity = ends(cert.validity());
                if cert.basic_ca().is_some() || cert.extended_key_usage().is_none() {
                    let cert = profile::ca(cert, self.cert, self.clock)?;
                    self.check_revocation(&cert)?;
                    return Ok(ValidatedObject::Ca(Box::new(cert)));
                }
                profile::router(&cert, self.cert, self.clock)?;
                self.check_revocation(&cert)?;
                router_keys(&cert).map(ValidatedObject::Router)
            }
            _ => Ok(ValidatedObject::Other),
        }
    }

    fn signed(
        &self,
        der: &Bytes,
        content_type: &ConstOid,
        validity: &mut Validity,
        read: impl FnOnce(&[u8], &ResourceCert) -> Result<ValidatedObject>,
    ) -> Result<ValidatedObject> {
        let Signed { content, cert, signing_time } = Signed::decode(der, content_type)?;
        *validity = ends(cert.validity());
        let ee = signed::validate(cert, self.cert, self.clock)?;
        self.check_revocation(&ee)?;
        let product = read(&content, &ee)?;
        signing_time.require()?;
        Ok(product)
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

fn ends(period: rpki::repository::x509::Validity) -> Validity {
    [period.not_before(), period.not_after()].map(timestamp)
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
