//! Values that the file writes as text with a unit.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::payload::parse_prefix;

macro_rules! as_text {
    ($name:ident $(<$inner:ident>)?, $expected:literal) => {
        impl$(<$inner: fmt::Display>)? Serialize for $name$(<$inner>)? {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de $(, $inner: FromStr<Err = String>)?> Deserialize<'de> for $name$(<$inner>)? {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Text($expected))?.parse().map_err(de::Error::custom)
            }
        }
    };
}

struct Text(&'static str);

impl de::Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }
}

/// A duration of at most ten years, so that adding it to a clock cannot overflow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    pub const fn secs(secs: u64) -> Span {
        Span(Duration::from_secs(secs))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            // To humantime "M" is a month, which nobody means here.
            Ok(span) if span.as_secs() <= 10 * 366 * 86_400 && !text.contains('M') => {
                Ok(Span(span))
            }
            _ => Err(format!("{text:?} is not a duration such as \"90s\", \"10m\" or \"2h\"")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

as_text!(Span, "a duration in quotes, such as \"90s\" or \"2h\"");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Percent(pub u8);

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.strip_suffix('%').and_then(|number| number.trim().parse().ok());
        number
            .filter(|&n| n <= 100)
            .map(Percent)
            .ok_or(format!("{text:?} is not a share such as \"20%\""))
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}%", self.0)
    }
}

as_text!(Percent, "a share in quotes, such as \"20%\"");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

const SIZE_UNITS: [(&str, u64); 4] =
    [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10), ("B", 1)];

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let in_unit =
            |(name, bytes)| text.strip_suffix(name)?.trim().parse::<u64>().ok()?.checked_mul(bytes);
        let size = SIZE_UNITS.into_iter().find_map(in_unit).map(Size);
        size.ok_or(format!("{text:?} is not a size such as \"512KiB\", \"64MiB\" or \"4GiB\""))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let unit = SIZE_UNITS.into_iter().find(|&(_, bytes)| self.0.is_multiple_of(bytes));
        let (name, bytes) = unit.unwrap_or(("B", 1));
        write!(f, "{}{name}", self.0 / bytes)
    }
}

as_text!(Size, "a size in quotes, such as \"64MiB\"");

/// A value, or `"off"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OrOff<T>(pub Option<T>);

impl<T: FromStr<Err = String>> FromStr for OrOff<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "off" => Ok(OrOff(None)),
            _ => {
                text.parse().map(|value| OrOff(Some(value))).map_err(|error| error + ", or \"off\"")
            }
        }
    }
}

impl<T: fmt::Display> fmt::Display for OrOff<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(f),
            None => f.write_str("off"),
        }
    }
}

as_text!(OrOff<T>, "a value with its unit, or \"off\", in quotes");
as_text!(Network, "an address or prefix in quotes");

/// A prefix, or one address. IPv4-mapped addresses count as IPv4, here and in what is matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

impl Network {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let prefix = match text.parse::<IpAddr>() {
            Ok(address) => address.into(),
            Err(_) => parse_prefix(text).map_err(|cause| format!("{text:?}: {cause}"))?,
        };
        let address = prefix.addr().to_canonical();
        let len =
            if address == prefix.addr() { prefix.prefix_len() } else { prefix.prefix_len() - 96 };
        Ok(Network(IpNet::new_assert(address, len)))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}
