use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::{Asn, Invalid};

/// A validated ROA payload. The fields stand in the sort order of RTR version 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vrp {
    ipv6: bool,
    // The address, left-aligned in two halves: a u128's alignment would cost a third more memory.
    high: u64,
    low: u64,
    max_len: u8,
    len: u8,
    asn: Asn,
    /// Only in the tables of the earliest draft, where it is part of a record's identity.
    is_irr: bool,
}

impl Vrp {
    /// Without `max_len`, the prefix length counts.
    #[inline]
    pub fn new(prefix: IpNet, max_len: Option<u8>, asn: Asn) -> Result<Self, Invalid> {
        let len = prefix.prefix_len();
        let bits = left_aligned(prefix.addr());
        let vrp = Vrp::from_parts(prefix.addr().is_ipv6(), bits, len, max_len.unwrap_or(len), asn);
        vrp.check().map(|()| vrp)
    }

    /// For parts that have passed [`Vrp::check`], or are about to. `bits` is left-aligned.
    #[inline(always)]
    pub(super) fn from_parts(ipv6: bool, bits: u128, len: u8, max_len: u8, asn: Asn) -> Vrp {
        Vrp { ipv6, high: (bits >> 64) as u64, low: bits as u64, max_len, len, asn, is_irr: false }
    }

    #[inline]
    pub(super) fn check(&self) -> Result<(), Invalid> {
        if has_host_bits(self.address_bits(), self.len) {
            return Err(Invalid::HostBits);
        }
        let width = if self.ipv6 { 128 } else { 32 };
        if self.max_len < self.len || self.max_len > width {
            return Err(Invalid::MaxLength { max: self.max_len, len: self.len, width });
        }
        Ok(())
    }

    /// The address, left-aligned.
    #[inline(always)]
    pub fn address_bits(&self) -> u128 {
        u128::from(self.high) << 64 | u128::from(self.low)
    }

    #[inline]
    pub fn addr(&self) -> IpAddr {
        match self.ipv6 {
            false => Ipv4Addr::from((self.high >> 32) as u32).into(),
            true => Ipv6Addr::from(self.address_bits()).into(),
        }
    }

    /// Sorts as the address does, and costs less to make.
    #[inline]
    pub(super) fn address_key(&self) -> (bool, u64, u64) {
        (self.ipv6, self.high, self.low)
    }

    pub fn prefix(&self) -> IpNet {
        IpNet::new_assert(self.addr(), self.len)
    }

    #[inline]
    pub fn marked_irr(self, is_irr: bool) -> Vrp {
        Vrp { is_irr, ..self }
    }

    pub fn is_irr(&self) -> bool {
        self.is_irr
    }

    pub fn is_ipv6(&self) -> bool {
        self.ipv6
    }

    pub fn prefix_len(&self) -> u8 {
        self.len
    }

    pub fn max_len(&self) -> u8 {
        self.max_len
    }

    pub fn asn(&self) -> Asn {
        self.asn
    }
}

impl fmt::Display for Vrp {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}-{} {}", self.prefix(), self.max_len, self.asn)
    }
}

/// Reads `address/length`, and refuses host bits and octets that some would read as octal.
pub fn parse_prefix(text: &str) -> Result<IpNet, Invalid> {
    let slash = text.bytes().rposition(|byte| byte == b'/').ok_or(Invalid::Prefix)?;
    let (addr, len) = (&text[..slash], &text[slash + 1..]);
    let addr: IpAddr = addr.parse().map_err(|_| Invalid::Prefix)?;
    let len = len.parse().ok().filter(|_| !len.starts_with('+')).ok_or(Invalid::Prefix)?;
    let prefix = IpNet::new(addr, len).map_err(|_| Invalid::Prefix)?;
    if has_host_bits(left_aligned(addr), len) {
        return Err(Invalid::HostBits);
    }
    Ok(prefix)
}

/// An address counts as a /32 or a /128.
pub fn parse_prefix_or_address(text: &str) -> Result<IpNet, Invalid> {
    text.parse::<IpAddr>().map(IpNet::from).or_else(|_| parse_prefix(text))
}

#[inline]
fn left_aligned(addr: IpAddr) -> u128 {
    match addr {
        IpAddr::V4(addr) => u128::from(addr.to_bits()) << 96,
        IpAddr::V6(addr) => addr.to_bits(),
    }
}

#[inline]
fn has_host_bits(bits: u128, len: u8) -> bool {
    bits.checked_shl(len.into()).is_some_and(|rest| rest != 0)
}
