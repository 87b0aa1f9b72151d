//! All that the authority remembers, except its private keys.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use base64::prelude::*;
use bytes::Bytes;
use rpki::crypto::PublicKey;
use rpki::repository::x509::Serial;
use rpki::rrdp::Hash;
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::rrdp::Session;
use super::{Name, Product, Resources};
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

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edition {
    pub this_update: Timestamp,
    pub next_update: Timestamp,
    pub session: Session,
    pub(super) files: Listing,
}

/// Both are keyed by the path below the rsync URI.
pub type Files = BTreeMap<String, Bytes>;
pub type Listing = BTreeMap<String, Listed>;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listed {
    pub hash: Hash,
    /// Becomes the file's time, by which rsync tells what has changed.
    pub since: Timestamp,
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
        Ca { parent, key, resources, certificate: None, products, manifest: None, number: 0, revoked }
    }

    /// Puts what this CA has signed on its next CRL. What was never signed needs no entry.
    pub(super) fn revoke(&mut self, signed: Option<Signed>) {
        let entry = |Signed { serial, expires, .. }| Revoked { serial, at: Timestamp::now(), expires };
        self.revoked.extend(signed.map(entry));
    }

    /// A child's certificate is in its parent's directory; the trust anchor's is beside the directories.
    pub fn certificate_path(&self, name: &Name) -> String {
        self.parent.as_ref().map_or_else(|| format!("{name}.cer"), |parent| format!("{parent}/{name}.cer"))
    }
}

/// The two directories that relying parties fetch from.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Uris {
    rsync: uri::Rsync,
    rrdp: uri::Https,
}

impl Uris {
    pub fn new(rsync: &str, rrdp: &str) -> Result<Self> {
        Ok(Uris {
            rsync: directory(rsync, "rsync://", 2)?.parse()?,
            rrdp: directory(rrdp, "https://", 1)?.parse()?,
        })
    }

    pub fn rsync(&self, path: &str) -> Result<uri::Rsync> {
        Ok(format!("{}{path}", self.rsync).parse()?)
    }

    pub fn https(&self, path: &str) -> Result<uri::Https> {
        Ok(format!("{}{path}", self.rrdp).parse()?)
    }
}

/// The parts of a URI become names of directories, so only plain ones pass.
fn directory(text: &str, scheme: &str, least_parts: usize) -> Result<String> {
    let parts: Vec<_> =
        text.strip_prefix(scheme).unwrap_or_default().trim_end_matches('/').split('/').collect();
    let is_plain = |part: &&str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c))
    };
    ensure!(
        parts.len() >= least_parts && parts.iter().all(is_plain) && text.len() <= 255,
        "{text:?} is not a URI such as {scheme}rpki.example.net/repo/"
    );
    let path: String = parts[1..].iter().map(|part| format!("{part}/")).collect();
    Ok(format!("{scheme}{}/{path}", parts[0].to_ascii_lowercase()))
}
