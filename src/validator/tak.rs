//! Trust Anchor Key objects (RFC 9691), with which a trust anchor announces its next key.

use std::fmt;

use anyhow::{Context, Result, ensure};
use bcder::{ConstOid, Oid};
use rpki::crypto::PublicKey;
use rpki::repository::ResourceCert;

use super::der::*;
use crate::payload::validation::shorten;

pub const CONTENT_TYPE: ConstOid = Oid(&[42, 134, 72, 134, 247, 13, 1, 9, 16, 1, 50]);

/// The content of one object.
pub struct Tak {
    pub current: Key,
    pub predecessor: Option<Key>,
    pub successor: Option<Key>,
}

/// What a TAL for one key would hold.
pub struct Key {
    key: PublicKey,
    uris: Vec<String>,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} at {}", self.key.key_identifier(), self.uris.join(" and "))
    }
}

pub fn decode(content: &[u8]) -> Result<Tak> {
    let mut fields = Der(content).only(SEQUENCE, "content")?;
    ensure!(
        fields.optional(INTEGER).is_none(),
        "it states a version, but 0 is the only one and DER omits it"
    );
    let current = key(fields.take(SEQUENCE, "current key")?)?;
    let mut optional = |number, what| {
        let wrapped = fields.optional(constructed(number));
        wrapped.map(|wrapped| key(wrapped.only(SEQUENCE, what)?)).transpose()
    };
    let predecessor = optional(0, "predecessor key")?;
    let successor = optional(1, "successor key")?;
    ensure!(fields.is_empty(), "more follows its keys");
    Ok(Tak { current, predecessor, successor })
}

fn key(mut fields: Der) -> Result<Key> {
    fields.take(SEQUENCE, "list of comments")?;
    let mut list = fields.take(SEQUENCE, "list of URIs")?;
    let mut uris = Vec::new();
    while !list.is_empty() {
        uris.push(String::from_utf8_lossy(list.take(IA5_STRING, "URI")?.0).into_owned());
    }
    ensure!(!uris.is_empty(), "one of its keys has no URI");
    let key = PublicKey::decode(fields.take_whole(SEQUENCE, "public key")?);
    Ok(Key { key: key.ok().context("one of its keys is malformed")?, uris })
}

impl Tak {
    /// Section 2.3: only a trust anchor may issue one, and only about itself.
    pub fn successor_of(self, issuer: &ResourceCert) -> Result<Option<String>> {
        ensure!(issuer.is_self_signed(), "its issuer is not a trust anchor");
        ensure!(
            self.current.key == *issuer.subject_public_key_info(),
            "its current key is not its trust anchor's"
        );
        Ok(self.successor.map(|key| shorten(key.to_string())))
    }
}
