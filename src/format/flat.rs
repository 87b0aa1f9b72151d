//! A short cut for the plain VRP entry that makes up nearly all of a JSON export.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use crate::payload::{Asn, Timestamp, Vrp, parse_prefix};

pub struct Flat<'a> {
    pub vrp: Vrp,
    pub anchor: &'a str,
    pub expires: Timestamp,
    pub len: usize,
}

/// Reads the entry at the start of `bytes`. Anything unusual, bad or incomplete is left to the
/// general path.
#[inline]
pub fn vrp(bytes: &[u8]) -> Option<Flat<'_>> {
    let mut rest = Cursor(bytes.strip_prefix(b"{")?);
    let (mut asn, mut prefix, mut max_len, mut anchor, mut expires) =
        (None, None, None, None, None);
    loop {
        rest.skip_space();
        let is_repeated = if rest.member(b"\"asn\":") {
            let value = rest.number().map(Asn).or_else(|| rest.string()?.parse().ok())?;
            asn.replace(value).is_some()
        } else if rest.member(b"\"prefix\":") {
            prefix
                .replace(rest.ipv4_prefix().or_else(|| parse_prefix(rest.string()?).ok())?)
                .is_some()
        } else if rest.member(b"\"maxLength\":") {
            max_len.replace(u8::try_from(rest.number()?).ok()?).is_some()
        } else if rest.member(b"\"ta\":") {
            anchor.replace(rest.string()?.trim_ascii()).is_some()
        } else if rest.member(b"\"expires\":") {
            expires.replace(Timestamp(rest.number()?)).is_some()
        } else {
            return None;
        };
        rest.skip_space();
        match rest.0.split_off_first().filter(|_| !is_repeated)? {
            b',' => {}
            b'}' => break,
            _ => return None,
        }
    }
    Some(Flat {
        vrp: Vrp::new(prefix?, max_len, asn?).ok()?,
        anchor: anchor.unwrap_or_default(),
        expires: expires.unwrap_or(Timestamp::NEVER),
        len: bytes.len() - rest.0.len(),
    })
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    fn skip_space(&mut self) {
        while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = self.0 {
            self.0 = rest;
        }
    }

    #[inline]
    fn member<const N: usize>(&mut self, name: &[u8; N]) -> bool {
        let Some(rest) = self.0.strip_prefix(name) else { return false };
        self.0 = rest;
        self.skip_space();
        true
    }

    #[inline]
    fn number(&mut self) -> Option<u32> {
        let (mut value, mut len) = (0, 0);
        while let Some(digit @ b'0'..=b'9') = self.0.get(len).filter(|_| len < 10) {
            value = value * 10 + u64::from(digit - b'0');
            len += 1;
        }
        let value =
            u32::try_from(value).ok().filter(|_| len == 1 || (len > 1 && self.0[0] != b'0'))?;
        self.0 = &self.0[len..];
        Some(value)
    }

    /// Reading these in place, without a string in between, saves a fifth of the time of a load.
    #[inline]
    fn ipv4_prefix(&mut self) -> Option<IpNet> {
        let (mut rest, mut parts) = (Cursor(self.0.strip_prefix(b"\"")?), [0; 5]);
        for (part, end) in parts.iter_mut().zip(b".../\"") {
            *part = u8::try_from(rest.number()?).ok()?;
            rest.0.split_off_first().filter(|&next| next == end)?;
        }
        let [a, b, c, d, len] = parts;
        let prefix = IpNet::new(Ipv4Addr::new(a, b, c, d).into(), len).ok()?;
        self.0 = rest.0;
        Some(prefix)
    }

    /// Printable ASCII without escapes.
    #[inline]
    fn string(&mut self) -> Option<&'a str> {
        let inner = self.0.strip_prefix(b"\"")?;
        let len = inner.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | 0x7f..))?;
        self.0 = inner[len..].strip_prefix(b"\"")?;
        str::from_utf8(&inner[..len]).ok()
    }
}
