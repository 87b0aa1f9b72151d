//! ROAs (RFC 9582). The rpki crate checks one only against the wall clock, so its content is read here.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, ensure};
use bcder::decode::{Constructed, DecodeError, Source};
use bcder::{BitString, OctetString};
use ipnet::IpNet;
use rpki::repository::ResourceCert;
use rpki::repository::resources::Prefix;
use rpki::repository::sigobj::SignedObject;

use super::profile::reason;
use crate::payload::{Asn, Vrp};

/// An address family's number, and its prefixes with their max lengths.
type Family = (OctetString, Vec<(BitString, Option<u8>)>);

pub fn vrps(object: &SignedObject) -> Result<Vec<Vrp>> {
    let (asn, families) =
        object.decode_content(content).map_err(reason).context("its content is malformed")?;
    ensure!(
        matches!(&families[..], [_]) || matches!(&families[..], [a, b] if a.0 != b.0),
        "it must have one or two address families"
    );
    let mut vrps = Vec::new();
    for (family, prefixes) in families {
        ensure!(!prefixes.is_empty(), "an address family has no prefix");
        for (bits, max_len) in prefixes {
            let prefix = prefix(&family.to_bytes(), &bits)
                .context("it has an unknown address family, or too long a prefix")?;
            vrps.push(Vrp::new(prefix, max_len, asn).context(prefix)?);
        }
    }
    Ok(vrps)
}

/// Section 5.
pub fn check_resources(vrps: &[Vrp], ee: &ResourceCert) -> Result<()> {
    let claimed = ee.as_cert();
    ensure!(!claimed.as_resources().is_present(), "its certificate has AS resources");
    ensure!(
        !claimed.v4_resources().is_inherited() && !claimed.v6_resources().is_inherited(),
        "its certificate inherits addresses"
    );
    let [ipv4, ipv6] = [ee.v4_resources(), ee.v6_resources()]
        .map(|blocks| blocks.iter().map(|block| (block.min(), block.max())).collect::<Vec<_>>());
    for vrp in vrps {
        let (blocks, (first, last)) =
            (if vrp.is_ipv6() { &ipv6 } else { &ipv4 }, Prefix::new(vrp.addr(), vrp.prefix_len()).range());
        let covering = blocks[..blocks.partition_point(|&(min, _)| min <= first)].last();
        ensure!(
            covering.is_some_and(|&(_, max)| last <= max),
            "{} is not among its certificate's resources",
            vrp.prefix()
        );
    }
    Ok(())
}

/// Version 0 is the default, which DER leaves out, so any version is an error.
fn content<S: Source>(cons: &mut Constructed<S>) -> Result<(Asn, Vec<Family>), DecodeError<S::Error>> {
    cons.take_sequence(|cons| {
        let asn = Asn(cons.take_u32()?);
        let families = list(cons, |cons| {
            let family = OctetString::take_from(cons)?;
            Ok((family, list(cons, |cons| Ok((BitString::take_from(cons)?, cons.take_opt_u8()?)))?))
        })?;
        Ok((asn, families))
    })
}

/// A SEQUENCE OF SEQUENCE.
fn list<S: Source, T>(
    cons: &mut Constructed<S>,
    item: impl Fn(&mut Constructed<S>) -> Result<T, DecodeError<S::Error>>,
) -> Result<Vec<T>, DecodeError<S::Error>> {
    cons.take_sequence(|cons| std::iter::from_fn(|| cons.take_opt_sequence(&item).transpose()).collect())
}

fn prefix(family: &[u8], bits: &BitString) -> Option<IpNet> {
    let mut octets = [0; 16];
    octets.get_mut(..bits.octet_len())?.copy_from_slice(&bits.octet_bytes());
    let address: IpAddr = match family {
        [0, 1] => Ipv4Addr::from(*octets.first_chunk::<4>()?).into(),
        [0, 2] => Ipv6Addr::from(octets).into(),
        _ => return None,
    };
    IpNet::new(address, bits.bit_len().try_into().ok()?).ok()
}
