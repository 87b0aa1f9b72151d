//! What validation made of one publication point. It is stored, and holds until the point or the
//! time changes it.

use std::ops::Range;

use ipnet::IpNet;
use rpki::repository::x509::Serial;
use rpki::uri;
use serde::{Deserialize, Serialize};

use super::ca::Subject;
use super::deviations::Deviations;
use crate::payload::validation::{Rejection, Warning, shorten};
use crate::payload::{Asn, Aspa, RouterKey, Timestamp, Vrp};

/// The verdicts on one state. What earlier releases stored lacks some fields, but has another
/// `basis` too, so only its manifest's number and times are used.
#[derive(Clone, Serialize, Deserialize)]
pub struct Findings {
    /// The rules and the CA that they were reached under.
    pub basis: String,
    /// No certificate begins or ends within this time.
    pub holds: Range<Timestamp>,
    /// The manifest's number, padded so that text order is number order.
    pub number: String,
    pub this_update: Timestamp,
    /// The earliest end of the manifest, its certificate and the CRL.
    pub expires: Timestamp,
    /// With its place on the manifest.
    pub crl: Option<(usize, uri::Rsync)>,
    #[serde(default)]
    pub objects: Vec<Accepted>,
    pub rejected: Vec<Rejection>,
    /// About the manifest and the CRL.
    #[serde(default)]
    pub warnings: Vec<Warning>,
}

/// An object that has passed every check.
#[derive(Clone, Serialize, Deserialize)]
pub struct Accepted {
    /// On the manifest.
    pub place: usize,
    pub name: String,
    /// Of its certificate, in hex.
    pub serial: String,
    pub validity: [Timestamp; 2],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    pub content: Content,
}

/// What an accepted object holds, as it is stored.
#[derive(Clone, Serialize, Deserialize)]
pub enum Content {
    /// Each prefix is with its maximum length.
    Roa(Asn, Vec<(IpNet, u8)>),
    Aspa(Asn, Vec<Asn>),
    /// The SKI and the key are in hex.
    Router(Vec<Asn>, String, String),
    Ca(Box<Subject>),
    Successor(String),
    Other,
}

impl Findings {
    pub fn warn(&mut self, uri: &uri::Rsync, deviations: &Deviations) {
        let warning = |reason| Warning { uri: shorten(uri.to_string()), reason };
        self.warnings.extend(deviations.describe().map(warning));
    }
}

impl Accepted {
    pub fn serial(&self) -> Option<Serial> {
        let mut octets = [0; 20];
        hex::decode_to_slice(&self.serial, &mut octets).ok()?;
        Serial::from_array(octets).ok()
    }
}

impl Content {
    pub fn of_roa(vrps: &[Vrp]) -> Content {
        let prefixes = vrps.iter().map(|vrp| (vrp.prefix(), vrp.max_len())).collect();
        vrps.first().map_or(Content::Other, |vrp| Content::Roa(vrp.asn(), prefixes))
    }

    pub fn of_aspa(aspa: &Aspa) -> Content {
        Content::Aspa(aspa.customer(), aspa.providers().to_vec())
    }

    pub fn of_router(keys: &[RouterKey]) -> Content {
        let asns = keys.iter().map(|key| key.asn).collect();
        keys.first().map_or(Content::Other, |key| {
            Content::Router(asns, hex::encode(key.ski.0), hex::encode(key.spki))
        })
    }

    pub fn records(&self) -> usize {
        match self {
            Content::Roa(_, prefixes) => prefixes.len(),
            Content::Aspa(_, asns) | Content::Router(asns, ..) => asns.len(),
            Content::Ca(_) | Content::Successor(_) | Content::Other => 0,
        }
    }
}
