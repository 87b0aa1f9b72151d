use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::Invalid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Asn(pub u32);

impl Asn {
    pub const ZERO: Asn = Asn(0);
}

impl FromStr for Asn {
    type Err = Invalid;

    /// Reads `64496` or `AS64496`, in either case.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let digits = match text.split_at_checked(2) {
            Some((head, rest)) if head.eq_ignore_ascii_case("as") => rest,
            _ => text,
        };
        if digits.starts_with('+') {
            return Err(Invalid::Asn);
        }
        digits.parse().map(Asn).map_err(|_| Invalid::Asn)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "AS{}", self.0)
    }
}
