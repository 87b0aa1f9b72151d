use std::str::FromStr;

use serde::{Deserialize, Serialize};

const KEY_IDENTIFIER_LEN: usize = 40;

/// A host or a CA that the validator leaves out: a name, or a key identifier in lower-case hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Skip(String);

impl FromStr for Skip {
    type Err = String;

    fn from_str(text: &str) -> Result<Skip, String> {
        let digits = text.replace(':', "").to_ascii_lowercase();
        if digits.len() == KEY_IDENTIFIER_LEN && hex::decode(&digits).is_ok() {
            return Ok(Skip(digits));
        }
        let is_label = |label: &str| {
            !label.is_empty()
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        match text.split('.').all(is_label) {
            true => Ok(Skip(text.to_ascii_lowercase())),
            false => Err(format!(
                "{text:?} is neither a host name, such as rpki.example.net, nor a key identifier of 40 hex digits"
            )),
        }
    }
}

impl TryFrom<String> for Skip {
    type Error = String;

    fn try_from(text: String) -> Result<Skip, String> {
        text.parse()
    }
}

#[cfg(feature = "rpki")]
impl Skip {
    /// `name` is a key identifier, or a host with or without its port.
    pub fn matches(&self, name: &str) -> bool {
        name.split(':').next().unwrap_or(name).trim_end_matches('.').eq_ignore_ascii_case(&self.0)
    }
}
