//! Sets of addresses and AS numbers (RFC 3779).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rpki::repository::ResourceCert;
use rpki::repository::resources::IpBlock;
use serde::{Deserialize, Serialize};

use crate::payload::Asn;

/// The kinds of resource, which never overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    Asn,
    Ipv4,
    Ipv6,
}

/// Consecutive addresses or AS numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Block {
    pub kind: Kind,
    pub first: u128,
    pub last: u128,
}

impl From<Asn> for Block {
    fn from(asn: Asn) -> Block {
        Block { kind: Kind::Asn, first: asn.0.into(), last: asn.0.into() }
    }
}

impl From<IpAddr> for Block {
    fn from(address: IpAddr) -> Block {
        let (kind, number) = match address {
            IpAddr::V4(address) => (Kind::Ipv4, address.to_bits().into()),
            IpAddr::V6(address) => (Kind::Ipv6, address.to_bits()),
        };
        Block { kind, first: number, last: number }
    }
}

impl From<IpNet> for Block {
    fn from(prefix: IpNet) -> Block {
        Block { last: Block::from(prefix.broadcast()).last, ..prefix.network().into() }
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let show = |number: u128| match self.kind {
            Kind::Asn => Asn(number as u32).to_string(),
            Kind::Ipv4 => Ipv4Addr::from_bits(number as u32).to_string(),
            Kind::Ipv6 => Ipv6Addr::from_bits(number).to_string(),
        };
        let span = self.last - self.first;
        let is_prefix = span & span.wrapping_add(1) == 0 && self.first & span == 0;
        match self.kind {
            Kind::Asn if span == 0 => f.write_str(&show(self.first)),
            Kind::Ipv4 if is_prefix => write!(f, "{}/{}", show(self.first), 32 - span.count_ones()),
            Kind::Ipv6 if is_prefix => write!(f, "{}/{}", show(self.first), span.leading_zeros()),
            _ => write!(f, "{}-{}", show(self.first), show(self.last)),
        }
    }
}

impl Block {
    /// The rpki crate keeps IPv4 addresses in the top 32 bits.
    pub fn of_addresses(kind: Kind, block: IpBlock) -> Block {
        let shift = if kind == Kind::Ipv4 { 96 } else { 0 };
        Block { kind, first: block.min().to_bits() >> shift, last: block.max().to_bits() >> shift }
    }
}

/// Rising blocks, of which none touches the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Resources(Vec<Block>);

impl FromIterator<Block> for Resources {
    fn from_iter<I: IntoIterator<Item = Block>>(blocks: I) -> Resources {
        let mut blocks = Vec::from_iter(blocks);
        blocks.sort();
        blocks.dedup_by(|next, merged| {
            let touches = next.kind == merged.kind && next.first <= merged.last.saturating_add(1);
            if touches {
                merged.last = merged.last.max(next.last);
            }
            touches
        });
        Resources(blocks)
    }
}

impl Resources {
    /// Those that it inherits too.
    pub fn of(cert: &ResourceCert) -> Resources {
        let asns = cert.as_resources().iter().map(|block| Block {
            kind: Kind::Asn,
            first: block.min().into_u32().into(),
            last: block.max().into_u32().into(),
        });
        let ipv4 = cert.v4_resources().iter().map(|block| Block::of_addresses(Kind::Ipv4, block));
        let ipv6 = cert.v6_resources().iter().map(|block| Block::of_addresses(Kind::Ipv6, block));
        asns.chain(ipv4).chain(ipv6).collect()
    }

    pub fn blocks(&self) -> &[Block] {
        &self.0
    }

    pub fn covers(&self, block: Block) -> bool {
        self.reaching(block).is_some_and(|own| own.first <= block.first && block.last <= own.last)
    }

    pub fn overlaps(&self, block: Block) -> bool {
        self.reaching(block).is_some_and(|own| own.first <= block.last)
    }

    /// The first block of the same kind that does not end before `block` starts.
    fn reaching(&self, block: Block) -> Option<&Block> {
        let place = self.0.partition_point(|own| (own.kind, own.last) < (block.kind, block.first));
        self.0.get(place).filter(|own| own.kind == block.kind)
    }
}
