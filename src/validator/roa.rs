//! ROAs (RFC 9582). The rpki crate checks one only against the wall clock, so its content is read
//! here.

use std::mem;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use rpki::repository::ResourceCert;

use super::der::*;
use super::deviations::Deviations;
use super::resources::Resources;
use crate::payload::{Asn, Vrp};

/// Section 4.
pub fn vrps(content: &[u8], deviations: &mut Deviations) -> Result<Vec<Vrp>> {
    let mut roa = Der(content).only(SEQUENCE, "content")?;
    ensure!(
        roa.optional(constructed(0)).is_none(),
        "it states a version, but 0 is the only one and DER omits it"
    );
    let asn = Asn(roa.unsigned("AS number")?);
    let (mut vrps, mut seen) = (Vec::new(), [false; 2]);
    roa.only(SEQUENCE, "list of address families")?.each("address family", |mut family| {
        let is_ipv6 = match family.take(OCTET_STRING, "address family")?.0 {
            [0, 1] => false,
            [0, 2] => true,
            _ => bail!("it has an unknown address family, or a SAFI"),
        };
        if mem::replace(&mut seen[usize::from(is_ipv6)], true) {
            deviations.note("it has an address family twice");
        }
        let prefixes = family.only(SEQUENCE, "list of prefixes")?;
        if prefixes.is_empty() {
            deviations.note("an address family has no prefix");
        }
        prefixes.each("prefix", |mut entry| {
            let prefix = prefix(is_ipv6, entry.take(BIT_STRING, "prefix")?)
                .context("a prefix is malformed or too long")?;
            let max_len = (!entry.is_empty()).then(|| entry.unsigned("max length")).transpose()?;
            ensure!(entry.is_empty(), "more follows its max length");
            vrps.push(Vrp::new(prefix, max_len, asn).context(prefix)?);
            Ok(())
        })
    })?;
    ensure!(!vrps.is_empty(), "it has no prefix");
    vrps.sort_unstable();
    vrps.dedup();
    vrps.shrink_to_fit();
    Ok(vrps)
}

/// From the content of a BIT STRING, whose unused bits must be zero.
fn prefix(is_ipv6: bool, Der(bits): Der) -> Option<IpNet> {
    let (&unused, bits) = bits.split_first().filter(|(unused, _)| **unused < 8)?;
    let mut octets = [0; 16];
    octets.get_mut(..bits.len())?.copy_from_slice(bits);
    let address: IpAddr = if is_ipv6 {
        Ipv6Addr::from(octets).into()
    } else {
        Ipv4Addr::from(*octets.first_chunk::<4>()?).into()
    };
    let prefix = IpNet::new(address, (bits.len() as u8 * 8).checked_sub(unused)?).ok()?;
    (prefix.network() == address).then_some(prefix)
}

/// Section 5.
pub fn check_resources(vrps: &[Vrp], ee: &ResourceCert) -> Result<()> {
    let held = Resources::of(ee);
    if let Some(vrp) = vrps.iter().find(|vrp| !held.covers(vrp.prefix().into())) {
        bail!("{} is not among its certificate's resources", vrp.prefix());
    }
    let claimed = ee.as_cert();
    ensure!(
        !claimed.v4_resources().is_inherited() && !claimed.v6_resources().is_inherited(),
        "its certificate inherits addresses"
    );
    ensure!(!claimed.as_resources().is_present(), "its certificate has AS resources");

    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(tag: u8, content: &[u8]) -> Vec<u8> {
        [&[tag, content.len() as u8], content].concat()
    }

    fn ipv4(entry: &[u8]) -> Vec<u8> {
        let entries = if entry.is_empty() { vec![] } else { value(SEQUENCE, entry) };
        value(SEQUENCE, &[value(OCTET_STRING, &[0, 1]), value(SEQUENCE, &entries)].concat())
    }

    fn read(families: &[u8]) -> Result<Vec<Vrp>> {
        vrps(
            &value(SEQUENCE, &[value(INTEGER, &[0, 200]), value(SEQUENCE, families)].concat()),
            &mut Deviations::default(),
        )
    }

    #[test]
    fn content_that_the_third_party_suite_lacks_is_judged() {
        let good = ipv4(&[BIT_STRING, 2, 1, 10, INTEGER, 1, 24]);
        let expected = Vrp::new("10.0.0.0/7".parse().unwrap(), Some(24), Asn(200)).unwrap();
        assert_eq!(read(&good).unwrap(), [expected]);
        let twice =
            value(SEQUENCE, &value(SEQUENCE, &[BIT_STRING, 2, 1, 10, INTEGER, 1, 24]).repeat(2));
        assert_eq!(
            read(&value(SEQUENCE, &[value(OCTET_STRING, &[0, 1]), twice].concat())).unwrap(),
            [expected]
        );
        for (families, reason) in [
            (vec![], "no prefix"),
            (ipv4(&[]), "no prefix"),
            (ipv4(&[BIT_STRING, 0]), "malformed"),
            (ipv4(&[BIT_STRING, 1, 1]), "malformed"),
            (ipv4(&[BIT_STRING, 2, 8, 0]), "malformed"),
            (ipv4(&[BIT_STRING, 2, 1, 11]), "malformed"),
            (ipv4(&[BIT_STRING, 2, 0, 10, INTEGER, 2, 0, 24]), "max length is malformed"),
            (ipv4(&[BIT_STRING, 2, 0, 10, INTEGER, 2, 1, 24]), "max length is too large"),
            (ipv4(&[BIT_STRING, 2, 0, 10, INTEGER, 1, 24, NULL, 0]), "more follows"),
        ] {
            let error = format!("{:#}", read(&families).unwrap_err());
            assert!(error.contains(reason), "{families:x?}: {error}");
        }
    }
}
