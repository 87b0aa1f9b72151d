//! ASPAs (draft-ietf-sidrops-aspa-profile).

use anyhow::{Context, Result, ensure};
use rpki::repository::ResourceCert;

use super::der::*;
use crate::payload::{Asn, Aspa};

pub fn decode(content: &[u8]) -> Result<Aspa> {
    let (customer, providers) = read(content).context("its content is malformed")?;
    Ok(Aspa::new(customer, providers)?)
}

/// The customer and the providers.
fn read(content: &[u8]) -> Result<(Asn, Vec<Asn>)> {
    let mut aspa = Der(content).only(SEQUENCE, "content")?;
    let Der(version) = aspa.take(constructed(0), "version")?.only(INTEGER, "version")?;
    ensure!(version == [1], "its version is not 1");
    let customer = Asn(aspa.unsigned("customer")?);
    ensure!(customer != Asn::ZERO, "its customer is AS0");
    let mut list = aspa.only(SEQUENCE, "list of providers")?;
    let mut providers = Vec::new();
    while !list.is_empty() {
        providers.push(Asn(list.unsigned("provider")?));
    }
    ensure!(providers.is_sorted_by(|a, b| a < b), "its providers are repeated or out of order");
    ensure!(!providers.contains(&customer), "its customer is among its providers");
    ensure!(!matches!(providers[..], [Asn::ZERO, _, ..]), "AS0 is not its only provider");
    Ok((customer, providers))
}

pub fn check_resources(aspa: &Aspa, ee: &ResourceCert) -> Result<()> {
    let (customer, claimed) = (aspa.customer(), ee.as_cert());
    ensure!(!claimed.has_ip_resources(), "its certificate has address resources");
    ensure!(!claimed.as_resources().is_inherited(), "its certificate inherits AS numbers");
    ensure!(
        ee.as_resources().contains_asn(customer.0.into()),
        "{customer} is not among its certificate's resources"
    );
    let is_exact =
        ee.as_resources().iter().all(|block| [block.min(), block.max()] == [customer.0.into(); 2]);
    ensure!(is_exact, "its certificate holds more AS numbers than {customer}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn aspa(version: u8, customer: u8, providers: &[u8]) -> Result<Aspa> {
        let list: Vec<_> = providers.iter().flat_map(|&asn| [INTEGER, 1, asn]).collect();
        let len = list.len() as u8;
        let head = [SEQUENCE, len + 10, constructed(0), 3, INTEGER, 1, version];
        decode(&[&head[..], &[INTEGER, 1, customer, SEQUENCE, len], &list].concat())
    }

    #[test]
    fn the_content_is_judged() {
        assert_eq!(aspa(1, 5, &[4, 6]).unwrap().providers(), [Asn(4), Asn(6)]);
        assert_eq!(aspa(1, 5, &[0]).unwrap().providers(), [Asn::ZERO]);
        for (refused, reason) in [
            (aspa(0, 5, &[4]), "version is not 1"),
            (aspa(1, 0, &[4]), "customer is AS0"),
            (aspa(1, 5, &[]), "provider"),
            (aspa(1, 5, &[6, 4]), "out of order"),
            (aspa(1, 5, &[4, 4]), "repeated"),
            (aspa(1, 5, &[4, 5]), "among its providers"),
            (aspa(1, 5, &[0, 4]), "not its only provider"),
            (aspa(1, 5, &[0x80]), "negative"),
        ] {
            let error = format!("{:#}", refused.unwrap_err());
            assert!(error.contains(reason), "{error}");
        }
    }
}
