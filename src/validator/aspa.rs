//! ASPAs (draft-ietf-sidrops-aspa-profile).

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rpki::repository::{ResourceCert, aspa};

use super::profile::reason;
use crate::payload::{Asn, Aspa};

/// The crate reads an ASPA's content only along with its wrapping. ASPAs are few enough to decode
/// twice.
pub fn decode(der: Bytes) -> Result<Aspa> {
    let decoded =
        aspa::Aspa::decode(der, true).map_err(reason).context("its content is malformed")?;
    let (content, claimed) = (decoded.content(), decoded.cert());
    ensure!(!claimed.has_ip_resources(), "its certificate has address resources");
    ensure!(!claimed.as_resources().is_inherited(), "its certificate inherits AS numbers");
    let providers: Vec<_> =
        content.provider_as_set().iter().map(|asn| Asn(asn.into_u32())).collect();
    Ok(Aspa::new(Asn(content.customer_as().into_u32()), providers)?)
}

pub fn check_resources(aspa: &Aspa, ee: &ResourceCert) -> Result<()> {
    let customer = aspa.customer();
    ensure!(
        ee.as_resources().contains_asn(customer.0.into()),
        "{customer} is not among its certificate's resources"
    );
    let is_exact =
        ee.as_resources().iter().all(|block| [block.min(), block.max()] == [customer.0.into(); 2]);
    ensure!(is_exact, "its certificate holds more AS numbers than {customer}");
    Ok(())
}
