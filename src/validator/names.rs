//! Comparing the names in certificates and CRLs (RFC 5280 section 7.1).

use anyhow::{Result, ensure};
use bcder::encode::Values;
use itertools::Itertools;
use rpki::repository::x509::Name;

use super::der::*;
use super::deviations::Deviations;

/// `whose` says in an error whose subject the issuer should have been.
pub fn check_issuer(
    issuer: &Name,
    subject: &Name,
    whose: &str,
    deviations: &mut Deviations,
) -> Result<()> {
    if issuer != subject {
        let [issuer, subject] = [issuer, subject].map(|name| prepared(&name_bytes(name)));
        ensure!(issuer.is_some() && issuer == subject, "its issuer is not {whose}");
        deviations.note(format!("its issuer is spelled otherwise than {whose}"));
    }
    Ok(())
}

/// Each attribute with the place of its set. The type of string, the case of ASCII letters and
/// extra spaces make no difference.
fn prepared(name: &[u8]) -> Option<Vec<(usize, Vec<u8>, String)>> {
    let mut sets = Der(name).sole(SEQUENCE)?;
    let mut attributes = Vec::new();
    while !sets.is_empty() {
        let place = attributes.len();
        let mut set = sets.optional(SET)?;
        while !set.is_empty() {
            let mut attribute = set.optional(SEQUENCE)?;
            let kind = attribute.optional(OID)?.0.to_vec();
            let text = attribute.sole(PRINTABLE_STRING).or(attribute.sole(UTF8_STRING))?;
            let words = str::from_utf8(text.0).ok()?.split_ascii_whitespace().join(" ");
            attributes.push((place, kind, words.to_ascii_lowercase()));
        }
    }
    attributes.sort();
    Some(attributes)
}

pub fn name_bytes(name: &Name) -> Vec<u8> {
    name.encode_ref().to_captured(bcder::Mode::Der).to_vec()
}
