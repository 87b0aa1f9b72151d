//! Addresses and AS numbers (RFC 3779). The rpki crate's own text form takes host bits and reversed
//! ranges, and cannot read back the IPv4-mapped addresses that it writes.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use rpki::repository::cert::TbsCert;
use rpki::repository::resources::{self as rfc3779, Addr, AsBlock, IpBlock};
use serde::{Deserialize, Serialize};

use crate::payload::{Asn, parse_prefix};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    As,
    V4,
    V6,
}

/// A range, with both its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Block {
    kind: Kind,
    min: u128,
    max: u128,
}

impl Block {
    pub(super) fn new(kind: Kind, min: u128, max: u128) -> Option<Block> {
        (min <= max).then_some(Block { kind, min, max })
    }
}

fn number(address: IpAddr) -> (Kind, u128) {
    match address {
        IpAddr::V4(address) => (Kind::V4, address.to_bits().into()),
        IpAddr::V6(address) => (Kind::V6, address.to_bits()),
    }
}

impl From<IpNet> for Block {
    fn from(prefix: IpNet) -> Self {
        let (kind, min) = number(prefix.network());
        Block { kind, min, max: number(prefix.broadcast()).1 }
    }
}

impl From<Asn> for Block {
    fn from(asn: Asn) -> Self {
        Block { kind: Kind::As, min: asn.0.into(), max: asn.0.into() }
    }
}

impl FromStr for Block {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('/') {
            return parse_prefix(text).map(Block::from).map_err(|cause| cause.to_string());
        }
        let end = |text: &str| {
            let asn = || text.parse().ok().map(|Asn(asn)| (Kind::As, asn.into()));
            text.parse().ok().map(number).or_else(asn)
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match end(first).zip(end(last)) {
            Some(((kind, min), (other, max))) if kind == other && min <= max => {
                Ok(Block { kind, min, max })
            }
            _ => {
                Err("write a prefix, an AS number or a rising range, such as AS64512-AS65534"
                    .into())
            }
        }
    }
}

impl TryFrom<String> for Block {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Block> for String {
    fn from(block: Block) -> String {
        block.to_string()
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let end = |number: u128| match self.kind {
            Kind::As => Asn(number as u32).to_string(),
            Kind::V4 => Ipv4Addr::from_bits(number as u32).to_string(),
            Kind::V6 => Ipv6Addr::from_bits(number).to_string(),
        };
        let host = self.max - self.min;
        let is_prefix = host & host.wrapping_add(1) == 0 && self.min & host == 0;
        match self.kind {
            Kind::As if host == 0 => f.write_str(&end(self.min)),
            Kind::V4 if is_prefix => write!(f, "{}/{}", end(self.min), 32 - host.count_ones()),
            Kind::V6 if is_prefix => write!(f, "{}/{}", end(self.min), 128 - host.count_ones()),
            _ => write!(f, "{}-{}", end(self.min), end(self.max)),
        }
    }
}

/// Blocks in order, of which none touches another.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Block>")]
pub struct Resources(Vec<Block>);

impl From<Vec<Block>> for Resources {
    fn from(mut blocks: Vec<Block>) -> Self {
        blocks.sort_unstable();
        blocks.dedup_by(|next, kept| {
            let touches = next.kind == kept.kind && next.min <= kept.max.saturating_add(1);
            if touches {
                kept.max = kept.max.max(next.max);
            }
            touches
        });
        Resources(blocks)
    }
}

impl Resources {
    pub fn covers(&self, block: Block) -> bool {
        self.0
            .iter()
            .any(|held| held.kind == block.kind && held.min <= block.min && block.max <= held.max)
    }

    /// The first block of `wanted` that is not held whole.
    pub fn lacks(&self, wanted: &Resources) -> Option<Block> {
        wanted.0.iter().copied().find(|&block| !self.covers(block))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = Block> {
        self.0.iter().copied()
    }

    /// What both hold.
    pub(super) fn within(&self, other: &Resources) -> Resources {
        let mut common = Vec::new();
        for own in &self.0 {
            let first =
                other.0.partition_point(|block| (block.kind, block.max) < (own.kind, own.min));
            let overlap = |block: &Block| {
                Block::new(own.kind, own.min.max(block.min), own.max.min(block.max))
                    .filter(|_| block.kind == own.kind)
            };
            common.extend(other.0[first..].iter().map_while(overlap));
        }
        common.into()
    }

    pub(super) fn as_blocks(&self) -> impl Iterator<Item = AsBlock> {
        let asn = |number: u128| rfc3779::Asn::from_u32(number as u32);
        self.blocks()
            .filter(|block| block.kind == Kind::As)
            .map(move |block| AsBlock::from((asn(block.min), asn(block.max))))
    }

    pub(super) fn ip_blocks(&self, kind: Kind) -> impl Iterator<Item = IpBlock> {
        self.blocks().filter(move |block| block.kind == kind).map(|Block { kind, min, max }| {
            // The crate keeps IPv4 addresses in the top 32 of 128 bits.
            let ends = if kind == Kind::V4 {
                [min << 96, max << 96 | u128::MAX >> 32]
            } else {
                [min, max]
            };
            IpBlock::from(<(Addr, Addr)>::from(ends.map(Addr::from_bits)))
        })
    }

    pub(super) fn put_in(&self, cert: &mut TbsCert) {
        cert.as_resources_from_iter(self.as_blocks());
        cert.v4_resources_from_iter(self.ip_blocks(Kind::V4));
        cert.v6_resources_from_iter(self.ip_blocks(Kind::V6));
    }
}

impl fmt::Display for Resources {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.is_empty() {
            return f.write_str("nothing");
        }
        f.write_str(&self.0.iter().map(Block::to_string).collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_merged_and_read_back() {
        for (given, merged) in [
            ("10.128.0.0/9 as2 10.0.0.0/9 1 AS4-5", "AS1-AS2 AS4-AS5 10.0.0.0/8"),
            ("::/0 ::1 0.0.0.0/0 0-4294967295", "AS0-AS4294967295 0.0.0.0/0 ::/0"),
            ("10.0.1.0/24 10.0.2.0/24 ::ffff:0:0/96", "10.0.1.0-10.0.2.255 ::ffff:0.0.0.0/96"),
        ] {
            let blocks: Vec<Block> = given.split(' ').map(|text| text.parse().unwrap()).collect();
            let json = serde_json::to_string(&Resources::from(blocks)).unwrap();
            assert_eq!(serde_json::from_str::<Resources>(&json).unwrap().to_string(), merged);
        }
    }

    #[test]
    fn two_sets_have_their_overlaps_in_common() {
        let set = |text: &str| {
            Resources::from(Vec::from_iter(text.split(' ').map(|block| block.parse().unwrap())))
        };
        let (one, other) = (
            set("AS1-5 AS9 10.0.0.0/8 ::/120"),
            set("AS2 AS4-9 0.0.0.0/24 10.1.0.0/16 11.0.0.0/8"),
        );
        assert_eq!(
            [one.within(&other), other.within(&one)],
            [(); 2].map(|()| set("AS2 AS4-5 AS9 10.1.0.0/16"))
        );
    }

    #[test]
    fn bad_blocks_are_refused() {
        for text in
            ["", "10.0.0.1/8", "AS5-AS4", "AS1-10.0.0.0", "10.0.0.0-::1", "AS4294967296", "1-2-3"]
        {
            assert!(text.parse::<Block>().is_err(), "{text}");
        }
    }
}
