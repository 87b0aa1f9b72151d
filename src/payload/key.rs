use std::fmt;

use super::{Asn, Invalid};

/// A subject key identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ski(pub [u8; 20]);

impl TryFrom<&[u8]> for Ski {
    type Error = Invalid;

    fn try_from(bytes: &[u8]) -> Result<Self, Invalid> {
        bytes.try_into().map(Ski).map_err(|_| Invalid::SkiLength(bytes.len()))
    }
}

impl fmt::Display for Ski {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02X}"))
    }
}

/// A BGPsec router key. The fields stand in the sort order of RTR version 2.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterKey {
    pub ski: Ski,
    /// A DER SubjectPublicKeyInfo. BGPsec knows only P-256, and rtrlib fails a whole load on any
    /// other length.
    pub spki: [u8; 91],
    pub asn: Asn,
}

impl RouterKey {
    pub(super) const WEIGHT: usize = 4;

    pub fn new(asn: Asn, ski: Ski, spki: &[u8]) -> Result<Self, Invalid> {
        Ok(RouterKey {
            ski,
            spki: spki.try_into().map_err(|_| Invalid::KeyLength(spki.len()))?,
            asn,
        })
    }

    /// Whether it starts as every uncompressed P-256 key does (RFC 8608 section 3.1).
    pub fn is_p256(&self) -> bool {
        self.spki.starts_with(b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00\x04")
    }
}

impl fmt::Display for RouterKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "key {} {}", self.ski, self.asn)
    }
}
