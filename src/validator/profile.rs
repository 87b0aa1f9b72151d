//! The certificate profile (RFC 6487, RFC 7935): the rpki crate's checks, and those that it leaves
//! to us.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, anyhow, ensure};
use rpki::repository::tal::Tal;
use rpki::repository::x509::Time;
use rpki::repository::{Cert, ResourceCert};

use super::deviations::Deviations;
use super::names;
use crate::payload::Timestamp;

/// The crate's strict mode would refuse names in UTF8String, which production CAs still have.
const IS_STRICT: bool = false;
/// An RSAPublicKey with a modulus of 2,048 bits and the exponent 65,537 starts and ends so.
const RSA_2048: (&[u8], &[u8]) =
    (&[0x30, 0x82, 0x01, 0x0a, 0x02, 0x82, 0x01, 0x01, 0x00], &[0x02, 0x03, 0x01, 0x00, 0x01]);

/// The time that a run validates at.
#[derive(Clone, Copy)]
pub struct Clock(pub Timestamp);

impl Clock {
    pub fn time(self) -> Time {
        Time::from(UNIX_EPOCH + Duration::from_secs(self.0.0.into()))
    }
}

pub fn timestamp(time: Time) -> Timestamp {
    Timestamp::from_secs(time.timestamp().max(0) as u64)
}

/// The crate's errors can be shown, but are not `std::error::Error`.
pub fn reason(error: impl std::fmt::Display) -> anyhow::Error {
    anyhow!("{error}")
}

pub fn trust_anchor(
    cert: Cert,
    tal: &Tal,
    clock: Clock,
    deviations: &mut Deviations,
) -> Result<ResourceCert> {
    ensure!(cert.subject_public_key_info() == tal.key_info(), "its key is not the TAL's");
    names::check_issuer(cert.issuer(), cert.subject(), "its subject", deviations)?;
    check_rsa(&cert)?;
    cert.validate_ta_at(Arc::clone(tal.info()), IS_STRICT, clock.time()).map_err(reason)
}

pub fn ca(
    cert: Cert,
    issuer: &ResourceCert,
    clock: Clock,
    deviations: &mut Deviations,
) -> Result<ResourceCert> {
    check_issuer(&cert, issuer, deviations)?;
    check_rsa(&cert)?;
    cert.validate_ca_at(issuer, IS_STRICT, clock.time()).map_err(reason)
}

pub fn router(
    cert: &Cert,
    issuer: &ResourceCert,
    clock: Clock,
    deviations: &mut Deviations,
) -> Result<()> {
    check_issuer(cert, issuer, deviations)?;
    cert.validate_router_at(issuer, IS_STRICT, clock.time()).map_err(reason)
}

pub fn ee(
    cert: Cert,
    issuer: &ResourceCert,
    clock: Clock,
    deviations: &mut Deviations,
) -> Result<ResourceCert> {
    check_issuer(&cert, issuer, deviations)?;
    cert.validate_ee_at(issuer, IS_STRICT, clock.time()).map_err(reason)
}

/// For the certificates of manifests (RFC 9286 section 5.1) and Ghostbusters records.
pub fn check_inherits(cert: &Cert) -> Result<()> {
    let (ipv4, ipv6, asns) = (cert.v4_resources(), cert.v6_resources(), cert.as_resources());
    for (what, is_explicit) in [
        ("IPv4", ipv4.is_present() && !ipv4.is_inherited()),
        ("IPv6", ipv6.is_present() && !ipv6.is_inherited()),
        ("AS", asns.is_present() && !asns.is_inherited()),
    ] {
        ensure!(!is_explicit, "its certificate does not inherit its {what} resources");
    }
    Ok(())
}

fn check_issuer(cert: &Cert, issuer: &ResourceCert, deviations: &mut Deviations) -> Result<()> {
    names::check_issuer(cert.issuer(), issuer.subject(), "the subject of its CA", deviations)
}

fn is_rsa_2048(key: &[u8]) -> bool {
    let modulus = key.strip_prefix(RSA_2048.0).and_then(|rest| rest.strip_suffix(RSA_2048.1));
    modulus.is_some_and(|modulus| modulus.len() == 256 && modulus[0] >= 0x80)
}

pub fn check_rsa(cert: &Cert) -> Result<()> {
    ensure!(
        is_rsa_2048(cert.subject_public_key_info().bits()),
        "its key is not RSA with 2,048 bits and exponent 65,537"
    );
    Ok(())
}
