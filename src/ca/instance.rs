//! One key of a CA, and what it has signed. RFC 6489 calls this a CA instance.

use std::collections::BTreeMap;

use base64::prelude::*;
use bytes::Bytes;
use rpki::crypto::PublicKey;
use rpki::repository::x509::Serial;
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::{Name, Product, Resources};
use crate::config::Span;
use crate::payload::Timestamp;

/// A CA has one current instance for each resource class, and one more during a rollover.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Instance {
    pub key: PublicKey,
    pub class: Class,
    pub role: Role,
    pub resources: Resources,
    /// The name of its certificate, if its issuer is in this directory.
    pub(super) certificate_file: String,
    /// `None` until it is certified for these resources.
    pub certificate: Option<Certificate>,
    /// By their file names.
    pub issued: BTreeMap<String, Issued>,
    pub manifest: Option<Signed>,
    pub(super) crl: Option<Der>,
    /// Of the last manifest and CRL.
    pub number: u64,
    pub(super) revoked: Vec<Revoked>,
}

/// A resource class (RFC 6492): the resources that come down from one certificate of one parent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Class(pub u32);

/// RFC 6489, section 2.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Current,
    New(Staging),
    Old(Staging),
}

/// The time that relying parties get to see one step of a rollover.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Staging {
    pub length: Span,
    /// When the step was published.
    pub since: Option<Timestamp>,
}

/// An instance's own certificate.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub uri: uri::Rsync,
    pub period: Period,
    pub(super) der: Der,
}

/// A file that an instance has signed, other than its manifest and CRL.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issued {
    pub content: Content,
    pub signed: Signed,
}

/// What a file says, apart from its dates.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Content {
    Product(Product),
    Ca(Box<Subject>, Resources),
}

/// What a CA certificate says of its holder.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subject {
    pub key: PublicKey,
    pub repository: uri::Rsync,
    pub manifest: uri::Rsync,
    pub notification: Option<uri::Https>,
}

/// A certificate or a signed object, with what it takes to renew or revoke it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signed {
    pub(super) serial: Serial,
    pub period: Period,
    pub(super) der: Der,
}

/// When something is valid.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Period {
    pub from: Timestamp,
    pub until: Timestamp,
}

/// An entry of a CRL.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Revoked {
    pub(super) serial: Serial,
    pub(super) at: Timestamp,
    pub(super) expires: Timestamp,
}

/// Bytes that are stored as Base64.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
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

impl Class {
    /// All that is below this directory's own trust anchor.
    pub const OWN: Class = Class(0);

    /// Where a CA publishes for this class. No name holds an underscore.
    pub(super) fn directory(self, ca: &Name) -> String {
        if self == Class::OWN { format!("{ca}/") } else { format!("{ca}_{}/", self.0) }
    }
}

impl Instance {
    pub(super) fn new(key: PublicKey, class: Class) -> Instance {
        Instance {
            certificate_file: format!("{}.cer", key.key_identifier()),
            key,
            class,
            role: Role::Current,
            resources: Resources::default(),
            certificate: None,
            issued: BTreeMap::new(),
            manifest: None,
            crl: None,
            number: 0,
            revoked: Vec::new(),
        }
    }

    pub(super) fn manifest_file(&self) -> String {
        format!("{}.mft", self.key.key_identifier())
    }

    pub(super) fn crl_file(&self) -> String {
        format!("{}.crl", self.key.key_identifier())
    }

    /// Puts it on the next CRL.
    pub(super) fn revoke(&mut self, Signed { serial, period, .. }: Signed) {
        self.revoked.push(Revoked { serial, at: Timestamp::now(), expires: period.until });
    }

    /// All that its manifest lists, by bare names.
    pub(super) fn listed_files(&self) -> impl Iterator<Item = (String, Bytes)> {
        let issued = self.issued.iter().map(|(file, own)| (file.clone(), own.signed.der.0.clone()));
        issued.chain(self.crl.iter().map(|crl| (self.crl_file(), crl.0.clone())))
    }
}
