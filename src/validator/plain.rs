//! A short way to accept a ROA whose certificate has the plain form that nearly all have. It spares
//! the crate's decoding, a sixth of the work. It rejects nothing: whatever it does not accept gets
//! the full check.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use aws_lc_rs::signature::{ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256};
use bcder::{ConstOid, Mode};
use bytes::Bytes;
use rpki::repository::x509::{Serial, Validity};
use rpki::repository::{Crl, ResourceCert};
use rpki::{oid, uri};

use super::addresses::Addresses;
use super::der::*;
use super::profile::{self, Clock};
use super::signed::Envelope;
use super::{roa, x509};
use crate::payload::Vrp;

const VERSION_3: &[u8] = &[constructed(0), 3, INTEGER, 1, 2];
const SHA256_WITH_RSA: &[u8] =
    &[SEQUENCE, 13, OID, 9, 42, 134, 72, 134, 247, 13, 1, 1, 11, NULL, 0];
const RSA: &[u8] = &[SEQUENCE, 13, OID, 9, 42, 134, 72, 134, 247, 13, 1, 1, 1, NULL, 0];
const CRITICAL: &[u8] = &[BOOLEAN, 1, 0xff];
const DIGITAL_SIGNATURE: &[u8] = &[BIT_STRING, 2, 7, 0x80];
const RPKI_POLICY: &[u8] = &[SEQUENCE, 12, SEQUENCE, 10, OID, 8, 43, 6, 1, 5, 5, 7, 14, 2];

/// A plain certificate has each of these once, and no other. The first three are critical.
const EXTENSIONS: [ConstOid; 8] = [
    oid::CE_KEY_USAGE,
    oid::CE_CERTIFICATE_POLICIES,
    oid::PE_IP_ADDR_BLOCK,
    oid::CE_SUBJECT_KEY_IDENTIFIER,
    oid::CE_AUTHORITY_KEY_IDENTIFIER,
    oid::CE_CRL_DISTRIBUTION_POINTS,
    oid::PE_AUTHORITY_INFO_ACCESS,
    oid::PE_SUBJECT_INFO_ACCESS,
];

/// What is the same for all ROAs of a CA.
pub struct Shortcut<'a> {
    cert: &'a ResourceCert,
    crl_uri: &'a uri::Rsync,
    name: Vec<u8>,
    key: ParsedPublicKey,
    addresses: Addresses,
}

/// A certificate in the plain form, not yet compared with its issuer.
pub struct Plain<'a> {
    pub serial: Serial,
    pub validity: Validity,
    pub issuer: &'a [u8],
    pub key: &'a [u8],
    pub ski: &'a [u8],
    pub aki: &'a [u8],
    pub crl_uri: &'a [u8],
    pub addresses: Addresses,
    signed_part: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Shortcut<'a> {
    pub fn new(cert: &'a ResourceCert, crl_uri: &'a uri::Rsync) -> Option<Self> {
        let key = ParsedPublicKey::new(
            &RSA_PKCS1_2048_8192_SHA256,
            cert.subject_public_key_info().bits(),
        )
        .ok()?;
        Some(Shortcut {
            cert,
            crl_uri,
            name: profile::name_bytes(cert.subject()),
            key,
            addresses: Addresses::of(cert),
        })
    }

    pub fn roa(&self, der: &Bytes, crl: &Crl, clock: Clock) -> Option<(Vec<Vrp>, Validity)> {
        let envelope = Envelope::open(der, &oid::ROUTE_ORIGIN_AUTHZ).ok()?;
        let (ee, vrps) = (Plain::decode(der, envelope.cert)?, roa::vrps(envelope.content).ok()?);
        let is_good = ee.issuer == self.name
            && ee.aki == self.cert.subject_key_identifier().as_slice()
            && ee.crl_uri == self.crl_uri.as_slice()
            && !crl.contains(ee.serial)
            && ee.validity.verify_at(clock.time()).is_ok()
            && self.addresses.contains(&ee.addresses)
            && vrps.iter().all(|vrp| ee.addresses.covers(vrp))
            && self.key.verify_sig(ee.signed_part, ee.signature).is_ok()
            && envelope.verify(ee.ski, ee.key).is_ok_and(|time| time.require().is_ok());
        is_good.then_some((vrps, ee.validity))
    }
}

impl<'a> Plain<'a> {
    /// `cert` is a part of `file`.
    pub fn decode(file: &Bytes, cert: &'a [u8]) -> Option<Plain<'a>> {
        let mut cert = Der(cert).sole(SEQUENCE)?;
        let signed_part = cert.take_whole(SEQUENCE, "").ok()?;
        let signature = cert.after(SHA256_WITH_RSA)?.sole(BIT_STRING)?.after(&[0])?.0;

        let mut tbs = Der(signed_part).sole(SEQUENCE)?.after(VERSION_3)?;
        let serial = tbs
            .optional(INTEGER)
            .filter(|serial| matches!(serial.0, [1..0x80, ..] | [0, 0x80..=0xff, ..]))?;
        tbs = tbs.after(SHA256_WITH_RSA)?;
        let issuer = name(&mut tbs)?;
        let validity = tbs.take_whole(SEQUENCE, "").ok()?;
        let mut times = Der(validity).sole(SEQUENCE)?;
        times.time("").and_then(|()| times.time("")).ok()?;
        name(&mut tbs)?;
        let key = tbs.optional(SEQUENCE)?.after(RSA)?.sole(BIT_STRING)?.after(&[0])?.0;

        let [usage, policy, addresses, ski, aki, crl, aia, sia] = extensions(tbs)?;
        let ski = ski.sole(OCTET_STRING)?.0;
        let is_rsync = |location| uri::Rsync::from_bytes(file.slice_ref(location)).is_ok();
        let is_https = |location| uri::Https::from_bytes(file.slice_ref(location)).is_ok();
        let (mut aia, mut sia) = (aia.sole(SEQUENCE)?, sia.sole(SEQUENCE)?);
        let crl_uri = crl
            .sole(SEQUENCE)?
            .sole(SEQUENCE)?
            .sole(constructed(0))?
            .sole(constructed(0))?
            .sole(x509::URI)?
            .0;
        let is_plain = (usage.0, policy.0) == (DIGITAL_SIGNATURE, RPKI_POLICY)
            && profile::is_rsa_2048(key)
            && ski == digest(&SHA1_FOR_LEGACY_USE_ONLY, key).as_ref()
            && is_rsync(crl_uri)
            && is_rsync(location(&mut aia, &oid::AD_CA_ISSUERS)?)
            && is_rsync(location(&mut sia, &oid::AD_SIGNED_OBJECT)?)
            && (sia.is_empty() || is_https(location(&mut sia, &oid::AD_RPKI_NOTIFY)?))
            && aia.is_empty()
            && sia.is_empty();
        is_plain.then_some(Plain {
            serial: Serial::from_slice(serial.0).ok()?,
            validity: Mode::Der.decode(validity, Validity::take_from).ok()?,
            issuer,
            key,
            ski,
            aki: aki.sole(SEQUENCE)?.sole(primitive(0)).filter(|aki| aki.0.len() == ski.len())?.0,
            crl_uri,
            addresses: Addresses::decode(addresses)?,
            signed_part,
            signature,
        })
    }
}

/// A common name, and perhaps a serial number after it. Gives the whole name.
fn name<'a>(tbs: &mut Der<'a>) -> Option<&'a [u8]> {
    let whole = tbs.take_whole(SEQUENCE, "").ok()?;
    let mut sets = Der(whole).sole(SEQUENCE)?;
    for kind in [oid::AT_COMMON_NAME, oid::AT_SERIAL_NUMBER] {
        let mut attribute = sets.optional(SET)?.sole(SEQUENCE)?;
        attribute.optional(OID).filter(|id| id.is(&kind))?;
        attribute.sole(PRINTABLE_STRING).or(attribute.sole(UTF8_STRING))?;
        if sets.is_empty() {
            return Some(whole);
        }
    }
    None
}

/// Their values, in the order of `EXTENSIONS`.
fn extensions(rest: Der) -> Option<[Der; 8]> {
    let (mut list, mut values) = (rest.sole(constructed(3))?.sole(SEQUENCE)?, [Der(&[]); 8]);
    for _ in EXTENSIONS {
        let mut extension = list.optional(SEQUENCE)?;
        let id = extension.optional(OID)?;
        let at = EXTENSIONS.iter().position(|known| id.is(known))?;
        values[at] = extension.after(if at < 3 { CRITICAL } else { &[] })?.sole(OCTET_STRING)?;
    }
    // One that came twice has left another empty.
    (list.is_empty() && values.iter().all(|value| !value.is_empty())).then_some(values)
}

fn location<'a>(list: &mut Der<'a>, method: &ConstOid) -> Option<&'a [u8]> {
    let mut access = list.optional(SEQUENCE)?;
    access.optional(OID).filter(|id| id.is(method))?;
    Some(access.sole(x509::URI)?.0)
}

/// Panics unless the full check, too, takes what is plain, and finds the same in it. Says whether
/// it is plain.
#[cfg(any(fuzzing, test))]
pub fn compare_with_full_check(der: &Bytes) -> bool {
    let Some(plain) = Plain::decode(der, der) else { return false };
    let cert = x509::certificate(der.clone()).unwrap();
    cert.inspect_ee(false).unwrap();
    profile::check_rsa(&cert).unwrap();
    assert_eq!((plain.serial, plain.validity), (cert.serial_number(), cert.validity()));
    assert_eq!(plain.issuer, profile::name_bytes(cert.issuer()));
    assert_eq!(plain.key, cert.subject_public_key_info().bits());
    assert_eq!(plain.ski, cert.subject_key_identifier().as_slice());
    assert_eq!(plain.aki, cert.authority_key_identifier().unwrap().as_slice());
    assert_eq!(plain.crl_uri, cert.crl_uri().unwrap().as_slice());
    assert!(cert.ca_issuer().is_some() && !cert.as_resources().is_present());
    let [ipv4, ipv6] =
        [cert.v4_resources(), cert.v6_resources()].map(|held| held.to_blocks().unwrap());
    assert_eq!(plain.addresses, Addresses::new([&ipv4, &ipv6]));
    true
}
