//! The addresses that a certificate holds (RFC 3779).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rpki::repository::ResourceCert;
use rpki::repository::resources::Prefix;

use super::der::*;
use crate::payload::Vrp;

/// The first and the last address. IPv4 is in the top 32 bits, as in the rpki crate.
type Block = (u128, u128);

/// For IPv4 and for IPv6, rising blocks of which none touches the next.
pub struct Addresses([Vec<Block>; 2]);

impl Addresses {
    pub fn of(cert: &ResourceCert) -> Self {
        Addresses([cert.v4_resources(), cert.v6_resources()].map(|all| {
            all.iter().map(|block| (block.min().to_bits(), block.max().to_bits())).collect()
        }))
    }

    pub fn covers(&self, vrp: &Vrp) -> bool {
        holds(&self.0[usize::from(vrp.is_ipv6())], block(vrp.prefix()))
    }
}

fn holds(blocks: &[Block], (first, last): Block) -> bool {
    blocks[..blocks.partition_point(|&(min, _)| min <= first)]
        .last()
        .is_some_and(|&(_, max)| last <= max)
}

fn block(prefix: IpNet) -> Block {
    let (first, last) = Prefix::new(prefix.addr(), prefix.prefix_len()).range();
    (first.to_bits(), last.to_bits())
}

/// From the content of a BIT STRING, whose unused bits must be zero.
pub fn prefix(is_ipv6: bool, Der(bits): Der) -> Option<IpNet> {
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
