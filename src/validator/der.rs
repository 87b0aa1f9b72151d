//! Skimming DER in place. It allocates nothing, and its errors name the field where the rpki
//! crate's give an offset.

use anyhow::{Context, Result, ensure};
use bcder::ConstOid;
use rpki::oid;

use super::deviations::Deviations;

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const NULL: u8 = 0x05;
pub const OID: u8 = 0x06;
pub const UTF8_STRING: u8 = 0x0c;
pub const PRINTABLE_STRING: u8 = 0x13;
pub const IA5_STRING: u8 = 0x16;
pub const UTC_TIME: u8 = 0x17;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;

pub const fn primitive(number: u8) -> u8 {
    0x80 | number
}

pub const fn constructed(number: u8) -> u8 {
    0xa0 | number
}

/// The values that are still to be read, or the content of a primitive one.
#[derive(Clone, Copy)]
pub struct Der<'a>(pub &'a [u8]);

impl<'a> Der<'a> {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn is(self, oid: &ConstOid) -> bool {
        self.0 == oid.0
    }

    /// The content of the next value, if it has this tag and a length in the shortest form.
    pub fn optional(&mut self, tag: u8) -> Option<Der<'a>> {
        let (&first, rest) = self.0.strip_prefix(&[tag])?.split_first()?;
        let (len, rest) = match first {
            0..=0x7f => (first.into(), rest),
            0x81..=0x84 => {
                let (octets, rest) = rest.split_at_checked((first & 0x7f).into())?;
                let len = octets.iter().fold(0, |len, &octet| len << 8 | usize::from(octet));
                (octets[0] != 0 && len >= 0x80).then_some((len, rest))?
            }
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(len)?;
        self.0 = rest;
        Some(Der(content))
    }

    /// The content of the only value.
    pub fn sole(mut self, tag: u8) -> Option<Der<'a>> {
        self.optional(tag).filter(|_| self.is_empty())
    }

    pub fn take(&mut self, tag: u8, what: &str) -> Result<Der<'a>> {
        self.optional(tag).with_context(|| format!("its {what} is missing or malformed"))
    }

    /// Gives the value with its tag and length.
    pub fn take_whole(&mut self, tag: u8, what: &str) -> Result<&'a [u8]> {
        let before = self.0;
        self.take(tag, what)?;
        Ok(&before[..before.len() - self.0.len()])
    }

    pub fn only(mut self, tag: u8, what: &str) -> Result<Der<'a>> {
        let value = self.take(tag, what)?;
        ensure!(self.is_empty(), "more follows its {what}");
        Ok(value)
    }

    /// Reads the rest as a SEQUENCE OF or SET OF SEQUENCE.
    pub fn each(mut self, what: &str, mut read: impl FnMut(Der<'a>) -> Result<()>) -> Result<()> {
        while !self.is_empty() {
            read(self.take(SEQUENCE, what)?)?;
        }
        Ok(())
    }

    /// An AlgorithmIdentifier, which must be one of `allowed` (RFC 7935).
    pub fn algorithm(&mut self, allowed: &[ConstOid], what: &str) -> Result<()> {
        let mut algorithm = self.take(SEQUENCE, what)?;
        let id = algorithm.take(OID, what)?;
        let is_allowed =
            allowed.iter().any(|oid| id.is(oid)) && matches!(algorithm.0, [] | [NULL, 0]);
        ensure!(is_allowed, "its {what} is not allowed");
        Ok(())
    }

    /// The part of a certificate or CRL that is signed.
    pub fn signed_part(self, what: &str) -> Result<Der<'a>> {
        let mut signed = self.only(SEQUENCE, what)?;
        let part = signed.take(SEQUENCE, what)?;
        signed.algorithm(&[oid::SHA256_WITH_RSA_ENCRYPTION], "outer signature algorithm")?;
        signed.octets("signature")?;
        Ok(part)
    }

    /// A BIT STRING with no unused bits. The rpki crate ignores their count.
    pub fn octets(&mut self, what: &str) -> Result<()> {
        let Der(bits) = self.take(BIT_STRING, what)?;
        ensure!(bits.first() == Some(&0), "its {what} is not a whole number of octets");
        Ok(())
    }

    /// An INTEGER from 0 up, of at most 20 octets (RFC 5280 section 4.1.2.2).
    pub fn number(&mut self, what: &str) -> Result<&'a [u8]> {
        let Der(number) = self.take(INTEGER, what)?;
        ensure!(number.first().is_none_or(|&first| first < 0x80), "its {what} is negative");
        ensure!(number.len() <= 20, "its {what} is longer than 20 octets");
        Ok(number)
    }

    pub fn unsigned<T: TryFrom<u64>>(&mut self, what: &str) -> Result<T> {
        let octets = self.number(what)?;
        ensure!(!matches!(octets, [] | [0, 0..0x80, ..]), "its {what} is malformed");
        let number = octets
            .iter()
            .try_fold(0, |sum: u64, &octet| Some(sum.checked_mul(256)? | u64::from(octet)));
        number
            .and_then(|number| number.try_into().ok())
            .with_context(|| format!("its {what} is too large"))
    }

    pub fn serial(&mut self, what: &str, deviations: &mut Deviations) -> Result<()> {
        if self.number(what)? == [0] {
            deviations.note(format!("its {what} is zero"));
        }
        Ok(())
    }

    /// RFC 5280 sections 4.1.2.5 and 5.1.2.4.
    pub fn time(&mut self, what: &str, deviations: &mut Deviations) -> Result<()> {
        match self.optional(GENERALIZED_TIME) {
            Some(Der(time)) if time < &b"2050"[..] => {
                deviations.note(format!("its {what} is before 2050, yet not a UTCTime"));
            }
            Some(_) => {}
            None => _ = self.take(UTC_TIME, what)?,
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_must_be_definite_shortest_and_within_the_input() {
        let read = |head: &[u8], len| {
            Der(&[head, &vec![0; len]].concat()).optional(SET).map(|set| set.0.len())
        };
        assert_eq!(read(&[SET, 0x7f], 200), Some(0x7f));
        assert_eq!(read(&[SET, 0x81, 0x80], 200), Some(0x80));
        assert_eq!(read(&[SET, 0x82, 1, 0], 256), Some(256));
        assert_eq!(read(&[SET, 0x82, 1, 0], 255), None);
        assert_eq!(read(&[SET, 0x84], 3), None);
        for head in [
            &[SET, 0x80][..],
            &[SET, 0x81, 0x7f],
            &[SET, 0x82, 0, 0x80],
            &[SET, 0xff],
            &[SEQUENCE, 0],
        ] {
            assert_eq!(read(head, 300), None, "{head:x?}");
        }
    }
}
