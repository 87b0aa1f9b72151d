use serde::{Deserialize, Deserializer, Serialize, de};

/// A differentiated services code point (RFC 2474).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Dscp(u8);

impl Dscp {
    /// The byte of the IP header that holds it.
    pub fn traffic_class(self) -> u8 {
        self.0 << 2
    }

    fn named(name: &str) -> Option<u8> {
        match name.to_ascii_lowercase().as_bytes() {
            b"ef" => Some(46),
            [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some((class - b'0') * 8 + (drop - b'0') * 2)
            }
            _ => name.parse().ok(),
        }
    }
}

impl<'de> Deserialize<'de> for Dscp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = serde_json::Value::deserialize(deserializer)?;
        let number = value.as_u64().and_then(|number| number.try_into().ok());
        let number = number.or_else(|| Dscp::named(value.as_str()?)).filter(|&number| number < 64);
        number.map(Dscp).ok_or_else(|| {
            de::Error::custom(
                "dscp takes a number from 0 to 63, or a name such as \"cs6\", \"af41\" or \"ef\"",
            )
        })
    }
}
