//! Passwords and shared keys.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The longest key that Linux takes for TCP-MD5 or TCP-AO.
const MAX_TCP_KEY_LEN: usize = 80;

/// Text that no message may show.
#[derive(Clone, PartialEq, Eq, Serialize)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    /// serde's own message would quote a value of the wrong type.
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)
            .map(Secret)
            .map_err(|_| serde::de::Error::custom("expected text in quotes"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Password {
    /// Any, unless given.
    pub user: Option<String>,
    /// bcrypt or SHA-crypt.
    pub hash: Option<Secret>,
    /// Holds the password itself.
    pub file: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct TcpKey {
    pub text: Option<Secret>,
    pub hex: Option<Secret>,
    pub file: Option<PathBuf>,
    /// This and what follows are for TCP-AO, and as vrpd sees them.
    pub send_id: u8,
    pub recv_id: u8,
    pub algorithm: AoAlgorithm,
}

/// RFC 5926.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AoAlgorithm {
    #[default]
    #[serde(rename = "hmac-sha-1-96")]
    HmacSha1,
    #[serde(rename = "aes-128-cmac-96")]
    AesCmac,
}

impl TcpKey {
    /// `read` gives the text of a file.
    pub fn bytes(&self, read: impl FnOnce(&Path) -> Result<String>) -> Result<Vec<u8>> {
        let bytes = match (&self.text, &self.hex, &self.file) {
            (Some(text), None, None) => text.0.clone().into_bytes(),
            (None, Some(digits), None) => {
                hex::decode(&digits.0).ok().context("tcp-key: hex is not pairs of hex digits")?
            }
            (None, None, Some(file)) => one_line(&read(file)?, file)?.into(),
            _ => bail!("tcp-key takes exactly one of text, hex and file"),
        };
        ensure!(
            (1..=MAX_TCP_KEY_LEN).contains(&bytes.len()),
            "a tcp-key has 1 to {MAX_TCP_KEY_LEN} bytes"
        );
        Ok(bytes)
    }
}

pub(super) fn one_line<'a>(text: &'a str, path: &Path) -> Result<&'a str> {
    let line = text.trim_end_matches(['\r', '\n']);
    ensure!(!line.is_empty() && !line.contains('\n'), "{} must hold one line", path.display());
    Ok(line)
}
