//! The form of certificates and CRLs (RFC 6487): what the rpki crate's decoder lets through, or
//! refuses unnamed.

use anyhow::{Context, Result, bail, ensure};
use bcder::{ConstOid, Oid};
use bytes::Bytes;
use rpki::oid;
use rpki::repository::{Cert, Crl};

use super::der::*;
use super::deviations::Deviations;
use super::profile::reason;

const CPS_QUALIFIER: ConstOid = Oid(&[43, 6, 1, 5, 5, 7, 2, 1]);
const URI: u8 = primitive(6);
const EXTENSIONS: u8 = constructed(3);

pub fn certificate(der: Bytes, deviations: &mut Deviations) -> Result<Cert> {
    let mut tbs = Der(&der).signed_part("certificate")?;
    ensure!(
        tbs.optional(constructed(0)).is_some_and(|v| v.0 == [INTEGER, 1, 2]),
        "its version is not 3"
    );
    tbs.serial("serial number", deviations)?;
    tbs.algorithm(&[oid::SHA256_WITH_RSA_ENCRYPTION], "inner signature algorithm")?;
    name(&mut tbs, "issuer", deviations)?;
    let mut validity = tbs.take(SEQUENCE, "validity")?;
    validity.time("notBefore", deviations)?;
    validity.time("notAfter", deviations)?;
    name(&mut tbs, "subject", deviations)?;
    let mut key = tbs.take(SEQUENCE, "key")?;
    let algorithm = key.take(SEQUENCE, "key")?.take(OID, "key algorithm")?;
    ensure!(
        algorithm.is(&oid::RSA_ENCRYPTION) || algorithm.is(&oid::EC_PUBLIC_KEY),
        "its key algorithm is not allowed"
    );
    key.octets("key")?;
    ensure!(matches!(tbs.0.first(), None | Some(&EXTENSIONS)), "it has a unique identifier");
    let mut has_sia = false;
    extensions(tbs.take(EXTENSIONS, "list of extensions")?, |id, is_critical, value| {
        // The crate calls a second one a Subject Key Identifier.
        if id.is(&oid::PE_SUBJECT_INFO_ACCESS) {
            ensure!(!std::mem::replace(&mut has_sia, true), "it has two SIA extensions");
            ensure!(!is_critical, "its SIA is critical");
        }
        extension(id, is_critical, value)
    })?;
    Cert::decode(der).map_err(reason)
}

/// Section 5.
pub fn crl(der: Bytes, deviations: &mut Deviations) -> Result<Crl> {
    let mut tbs = Der(&der).signed_part("CRL")?;
    ensure!(tbs.optional(INTEGER).is_some_and(|version| version.0 == [1]), "its version is not 2");
    tbs.algorithm(&[oid::SHA256_WITH_RSA_ENCRYPTION], "inner signature algorithm")?;
    name(&mut tbs, "issuer", deviations)?;
    tbs.time("thisUpdate", deviations)?;
    tbs.time("nextUpdate", deviations)?;
    tbs.optional(SEQUENCE).unwrap_or(Der(&[])).each("entry", |mut entry| {
        entry.serial("entry's serial number", deviations)?;
        entry
            .optional(UTC_TIME)
            .or_else(|| entry.optional(GENERALIZED_TIME))
            .context("an entry has no date")?;
        ensure!(entry.is_empty(), "an entry has extensions");
        Ok(())
    })?;
    extensions(tbs.take(constructed(0), "list of extensions")?, |id, is_critical, mut value| {
        ensure!(!is_critical, "one of its extensions is critical");
        if id.is(&oid::CE_CRL_NUMBER) {
            value.number("CRL number")?;
        }
        Ok(())
    })?;
    Crl::decode(der).map_err(reason)
}

/// Sections 4.4 and 4.5.
fn name(tbs: &mut Der, what: &str, deviations: &mut Deviations) -> Result<()> {
    let (mut sets, mut common_names, mut serials) = (tbs.take(SEQUENCE, what)?, 0, 0);
    while !sets.is_empty() {
        sets.take(SET, what)?.each(what, |mut attribute| {
            match attribute.take(OID, what)? {
                id if id.is(&oid::AT_COMMON_NAME) => common_names += 1,
                id if id.is(&oid::AT_SERIAL_NUMBER) => serials += 1,
                _ => bail!("its {what} has an attribute other than commonName and serialNumber"),
            }
            let is_text = matches!(attribute.0, [PRINTABLE_STRING | UTF8_STRING, ..]);
            ensure!(is_text, "its {what} is neither a PrintableString nor a UTF8String");
            if attribute.0.first() == Some(&UTF8_STRING) {
                deviations.note(format!("its {what} is a UTF8String"));
            }
            Ok(())
        })?;
    }
    ensure!(common_names == 1, "its {what} has {common_names} common names");
    ensure!(serials <= 1, "its {what} has {serials} serial numbers");
    Ok(())
}

fn extensions<'a>(
    list: Der<'a>,
    mut check: impl FnMut(Der<'a>, bool, Der<'a>) -> Result<()>,
) -> Result<()> {
    list.only(SEQUENCE, "list of extensions")?.each("extension", |mut extension| {
        let id = extension.take(OID, "extension")?;
        let is_critical = extension.optional(BOOLEAN).is_some_and(|flag| flag.0 != [0]);
        check(id, is_critical, extension.only(OCTET_STRING, "extension")?)
    })
}

/// Section 4.8.
fn extension(id: Der, is_critical: bool, value: Der) -> Result<()> {
    if id.is(&oid::CE_SUBJECT_KEY_IDENTIFIER) {
        ensure!(value.only(OCTET_STRING, "SKI")?.0.len() == 20, "its SKI is not 20 octets long");
    } else if id.is(&oid::CE_AUTHORITY_KEY_IDENTIFIER) {
        let key = value.only(SEQUENCE, "AKI")?.only(primitive(0), "AKI's key identifier")?;
        ensure!(key.0.len() == 20, "its AKI is not 20 octets long");
    } else if id.is(&oid::CE_CRL_DISTRIBUTION_POINTS) {
        let publication_point =
            value.only(SEQUENCE, "CRLDP")?.only(SEQUENCE, "CRL distribution point")?;
        publication_point.only(constructed(0), "CRL distribution point's name")?;
    } else if id.is(&oid::PE_AUTHORITY_INFO_ACCESS) {
        let mut access = value.only(SEQUENCE, "AIA")?.only(SEQUENCE, "AIA's first location")?;
        ensure!(
            access.take(OID, "AIA")?.is(&oid::AD_CA_ISSUERS),
            "its AIA's method is not caIssuers"
        );
    } else if id.is(&oid::PE_SUBJECT_INFO_ACCESS) {
        value.only(SEQUENCE, "SIA")?.each("SIA", subject_access)?;
    } else if id.is(&oid::CE_CERTIFICATE_POLICIES) {
        policy(value.only(SEQUENCE, "list of policies")?.only(SEQUENCE, "policy")?)?;
    } else if id.is(&oid::PE_IP_ADDR_BLOCK) || id.is(&oid::PE_IP_ADDR_BLOCK_V2) {
        ensure!(is_critical, "its address resources are not critical");
        value.only(SEQUENCE, "list of address families")?.each("address family", addresses)?;
    } else if id.is(&oid::PE_AUTONOMOUS_SYS_IDS) || id.is(&oid::PE_AUTONOMOUS_SYS_IDS_V2) {
        ensure!(is_critical, "its AS resources are not critical");
        let choice = value
            .only(SEQUENCE, "list of AS numbers")?
            .only(constructed(0), "list of AS numbers")?;
        blocks(choice, "AS numbers", INTEGER, |Der(number), _| {
            (number.len() <= 5)
                .then(|| number.iter().fold(0, |sum, &octet| sum << 8 | u128::from(octet)))
        })?;
    }
    Ok(())
}

/// Unknown methods pass: rpkiNotify was one once.
fn subject_access(mut access: Der) -> Result<()> {
    let method = access.take(OID, "SIA")?;
    if [oid::AD_CA_REPOSITORY, oid::AD_RPKI_MANIFEST, oid::AD_SIGNED_OBJECT]
        .iter()
        .any(|id| method.is(id))
    {
        access.optional(URI).context("its SIA has a location that is not a URI")?;
    }
    Ok(())
}

/// RFC 7318.
fn policy(mut policy: Der) -> Result<()> {
    policy.take(OID, "policy")?;
    if let Some(qualifiers) = policy.optional(SEQUENCE) {
        let id = qualifiers.only(SEQUENCE, "policy qualifier")?.take(OID, "policy qualifier")?;
        ensure!(id.is(&CPS_QUALIFIER), "its policy qualifier is not a CPS");
    }
    Ok(())
}

fn addresses(mut family: Der) -> Result<()> {
    let what = match family.take(OCTET_STRING, "address family")?.0 {
        [0, 1] => "IPv4 addresses",
        [0, 2] => "IPv6 addresses",
        _ => bail!("it has an unknown address family, or a SAFI"),
    };
    blocks(family, what, BIT_STRING, |Der(bits), is_last| {
        let (&unused, bits) = bits.split_first()?;
        let len = (bits.len() as u32).checked_mul(8)?.checked_sub(unused.into())?;
        let mut octets = [0; 16];
        octets.get_mut(..bits.len())?.copy_from_slice(bits);
        let host = if is_last { u128::MAX.checked_shr(len).unwrap_or(0) } else { 0 };
        Some(u128::from_be_bytes(octets) | host)
    })
}

/// "Inherit", or single values and ranges that rise (RFC 3779 sections 2.2.3.6 and 3.2.3.4).
/// `end` gives the first or the last number that a value stands for.
fn blocks(
    mut choice: Der,
    what: &str,
    tag: u8,
    end: impl Fn(Der, bool) -> Option<u128>,
) -> Result<()> {
    let Some(mut list) = choice.optional(SEQUENCE) else { return Ok(()) };
    ensure!(!list.is_empty(), "its list of {what} is empty");
    let mut before = None;
    while !list.is_empty() {
        let is_range = list.0.first() == Some(&SEQUENCE);
        let ends = match list.optional(SEQUENCE) {
            Some(mut range) => range.optional(tag).zip(range.optional(tag)),
            None => list.optional(tag).map(|single| (single, single)),
        };
        let (first, last) = ends
            .and_then(|(first, last)| end(first, false).zip(end(last, true)))
            .with_context(|| format!("its {what} are malformed"))?;
        ensure!(before < Some(first) && first <= last, "its {what} overlap or are out of order");
        let span = last - first;
        let is_prefix = tag == BIT_STRING && span & span.wrapping_add(1) == 0 && first & span == 0;
        ensure!(!(is_range && is_prefix), "its {what} have a prefix that is written as a range");
        let is_adjacent = before.is_some_and(|before| before + 1 == first);
        ensure!(!is_adjacent, "its {what} have adjacent blocks that are not merged");
        before = Some(last);
    }
    Ok(())
}
