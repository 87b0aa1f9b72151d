//! All that the authority remembers, except its private keys.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use base64::prelude::*;
use bytes::Bytes;
use rpki::crypto::PublicKey;
use rpki::repository::x509::Serial;
use serde::{Deserialize, Serialize};

use super::rrdp::Edition;
use super::{Name, Product, Resources, Uris};
use crate::payload::Timestamp;

pub const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct State {
    pub(super) format: u32,
    pub uris: Uris,
    pub anchor: Name,
    pub cas: BTreeMap<Name, Ca>,
    /// The last publication.
    pub edition: Option<Edition>,
    /// Since when each old tree, snapshot and delta has been out of use.
    pub(super) retired: BTreeMap<String, Timestamp>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ca {
    pub parent: Option<Name>,
    pub key: PublicKey,
    pub resources: Resources,
    /// `None` until the next publication, here and in the products.
    pub certificate: Option<Signed>,
    pub products: BTreeMap<String, Issued>,
    pub manifest: Option<Signed>,
    /// Of the last manifest and CRL.
    pub number: u64,
    pub revoked: Vec<Revoked>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issued {
    pub product: Product,
    pub signed: Option<Signed>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signed {
    pub(super) serial: Serial,
    pub expires: Timestamp,
    pub(super) der: Der,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Revoked {
    pub(super) serial: Serial,
    pub(super) at: Timestamp,
    pub(super) expires: Timestamp,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Der(pub Bytes);

impl TryFrom<String> for Der {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        BASE64_STANDARD.decode(text).map(|der| Der(der.into()))
    }
}

impl From<Der> for String {
    fn from(der: Der) -> String {
        BASE64_STANDARD.encode(der.0)
    }
}

impl State {
    pub fn ca(&self, name: &Name) -> Result<&Ca> {
        self.cas.get(name).with_context(|| no_such(name))
    }

    pub(super) fn ca_mut(&mut self, name: &Name) -> Result<&mut Ca> {
        self.cas.get_mut(name).with_context(|| no_such(name))
    }

    pub fn children<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = (&'a Name, &'a Ca)> {
        self.cas.iter().filter(move |(_, ca)| ca.parent.as_ref() == Some(name))
    }
}

fn no_such(name: &Name) -> String {
    format!("there is no CA named {name}; `vrpd ca list` shows them")
}

impl Ca {
    pub(super) fn new(parent: Option<Name>, key: PublicKey, resources: Resources) -> Self {
        let (products, revoked) = Default::default();
        Ca {
            parent,
            key,
            resources,
            certificate: None,
            products,
            manifest: None,
            number: 0,
            revoked,
        }
    }

    /// Puts what this CA has signed on its next CRL. What was never signed needs no entry.
    pub(super) fn revoke(&mut self, signed: Option<Signed>) {
        let entry =
            |Signed { serial, expires, .. }| Revoked { serial, at: Timestamp::now(), expires };
        self.revoked.extend(signed.map(entry));
    }

    /// A child's certificate is in its parent's directory; the trust anchor's is beside the
    /// directories.
    pub fn certificate_path(&self, name: &Name) -> String {
        self.parent
            .as_ref()
            .map_or_else(|| format!("{name}.cer"), |parent| format!("{parent}/{name}.cer"))
    }
}
