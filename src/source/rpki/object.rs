//! One file of a publication point. A bad one costs only itself.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rpki::repository::sigobj::SignedObject;
use rpki::repository::{Cert, Crl, ResourceCert, aspa};
use rpki::{oid, uri};

use super::profile::{self, Clock, IS_DER_ONLY, reason, timestamp};
use super::roa;
use crate::payload::{Asn, Aspa, RouterKey, Ski, Timestamp, Vrp};

/// RFC 8209 sets no bound, and a range of a few bytes could ask for billions of records.
const MAX_ROUTER_ASNS: usize = 256;

pub enum Product {
    Roa(Vec<Vrp>),
    Aspa(Aspa),
    Router(Vec<RouterKey>),
    Ca(Box<ResourceCert>),
    /// Of a type that gives routers nothing (RFC 9286 section 6.6).
    Other,
}

/// What the products of one CA are checked against.
pub struct Issuer<'a> {
    pub cert: &'a ResourceCert,
    pub crl: &'a Crl,
    pub crl_uri: &'a uri::Rsync,
    pub clock: Clock,
}

/// When the certificate of an object becomes valid, and when it ends.
pub type Validity = [Timestamp; 2];

impl Issuer<'_> {
    /// Sets `validity` as soon as it is known, since time may change even a bad verdict.
    pub fn examine(&self, uri: &uri::Rsync, der: Bytes, validity: &mut Validity) -> Result<Product> {
        let mut note = |cert: &Cert| {
            *validity = [cert.validity().not_before(), cert.validity().not_after()].map(timestamp);
            self.check_revocation(cert)
        };
        match uri.path().rsplit('.').next().unwrap_or_default() {
            "roa" => {
                let object = SignedObject::decode_if_type(der, &oid::ROUTE_ORIGIN_AUTHZ, IS_DER_ONLY)
                    .map_err(reason)?;
                note(object.cert())?;
                let vrps = roa::vrps(&object)?;
                roa::check_resources(&vrps, &profile::signed(object, self.cert, self.clock)?)?;
                Ok(Product::Roa(vrps))
            }
            "asa" => {
                let decoded = aspa::Aspa::decode(der.clone(), IS_DER_ONLY).map_err(reason)?;
                note(decoded.cert())?;
                let ee = profile::signed(
                    SignedObject::decode(der, IS_DER_ONLY).map_err(reason)?,
                    self.cert,
                    self.clock,
                )?;
                providers(decoded.content(), &ee).map(Product::Aspa)
            }
            "cer" => {
                let cert = Cert::decode(der).map_err(reason)?;
                note(&cert)?;
                if cert.basic_ca().is_some() || cert.extended_key_usage().is_none() {
                    return profile::ca(cert, self.cert, self.clock).map(|cert| Product::Ca(Box::new(cert)));
                }
                profile::router(&cert, self.cert, self.clock)?;
                router_keys(&cert).map(Product::Router)
            }
            _ => Ok(Product::Other),
        }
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

fn providers(content: &aspa::AsProviderAttestation, ee: &ResourceCert) -> Result<Aspa> {
    let (customer, claimed) = (content.customer_as(), ee.as_cert());
    ensure!(!claimed.has_ip_resources(), "its certificate has address resources");
    ensure!(!claimed.as_resources().is_inherited(), "its certificate inherits AS numbers");
    ensure!(ee.as_resources().contains_asn(customer), "{customer} is not among its certificate's resources");
    let providers: Vec<_> = content.provider_as_set().iter().map(|asn| Asn(asn.into_u32())).collect();
    let customer = Asn(customer.into_u32());
    ensure!(
        customer != Asn::ZERO && !providers.contains(&customer),
        "its customer is AS0, or its own provider"
    );
    Ok(Aspa::new(customer, providers)?)
}

fn router_keys(cert: &Cert) -> Result<Vec<RouterKey>> {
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
