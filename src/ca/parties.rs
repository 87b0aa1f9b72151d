//! The other organisations that an authority knows.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rpki::crypto::PublicKey;
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::instance::{Class, Der, Subject};
use super::{Name, Resources};

/// Each is known by the key of its identity certificate (RFC 8183).
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parties {
    /// Our own such key.
    pub(super) identity: Option<PublicKey>,
    pub parents: BTreeMap<Name, Parent>,
    pub repository: Option<Repository>,
    pub children: BTreeMap<Name, Child>,
    pub publishers: BTreeMap<Name, Publisher>,
    /// No number is used twice, so that no directory is.
    pub(super) last_class: Class,
}

/// A server that we ask.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Service {
    pub(super) identity: PublicKey,
    pub url: String,
    pub(super) ca_file: Option<PathBuf>,
}

/// It certifies our first CA.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parent {
    pub service: Service,
    pub(super) own_handle: String,
    pub(super) handle: String,
    /// By the parent's names for them.
    pub classes: BTreeMap<String, Class>,
}

/// It publishes our files.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Repository {
    pub service: Service,
    pub base: uri::Rsync,
    pub(super) notification: Option<uri::Https>,
}

/// One of our CAs certifies its keys. Once revoked it has no resources, and can still ask and be
/// told so.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Child {
    pub(super) identity: PublicKey,
    pub parent: Name,
    pub resources: Resources,
    pub requests: Vec<Request>,
}

/// A key that a child wants certified.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub(super) class: Class,
    pub(super) subject: Subject,
    /// It wants no more than this.
    pub(super) limit: Option<Resources>,
}

/// It has a directory in our repository.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Publisher {
    pub(super) identity: PublicKey,
    /// By their paths below that directory.
    pub files: BTreeMap<String, Der>,
}

impl Request {
    pub(super) fn certificate_file(&self) -> String {
        format!("{}.cer", self.subject.key.key_identifier())
    }
}
