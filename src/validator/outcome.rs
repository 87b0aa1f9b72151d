//! What is kept in memory of the last visit to a publication point.

use std::ops::Range;
use std::sync::Arc;

use anyhow::anyhow;
use rpki::uri;

use super::ca::Ca;
use super::findings::{Accepted, Content};
use super::publication_point::{Good, Visit};
use crate::payload::validation::{Rejection, Warning, shorten};
use crate::payload::{Asn, Aspa, RouterKey, Ski, Timestamp, Vrp};
use crate::store::archive::Sha256;

/// Roughly what a text or a certificate takes in memory beside its own bytes.
const OVERHEAD: usize = 64;

/// The result of one visit.
pub struct Outcome {
    /// The hash of the manifest that the point published then.
    pub published: Option<Sha256>,
    /// Why that is not used.
    pub failure: Option<Rejection>,
    pub products: Option<Arc<Products>>,
}

/// What the state that is used gives. Each record is with the end of its own certificate or of
/// the state, whichever is first.
#[derive(Default)]
pub struct Products {
    /// The time for which a visit would find the same.
    pub holds: Range<Timestamp>,
    /// Each is also with its ROA's place in `roas`.
    pub vrps: Vec<(Vrp, Timestamp, u32)>,
    pub keys: Vec<(RouterKey, Timestamp)>,
    pub aspas: Vec<(Aspa, Timestamp)>,
    pub children: Vec<Arc<Ca>>,
    /// Their file names.
    roas: Vec<Box<str>>,
    /// The URI of the directory, with its last slash.
    directory: String,
    pub router_certificates: usize,
    pub successor: Option<String>,
    pub rejected: Vec<Rejection>,
    pub warnings: Vec<Warning>,
    pub usage: Usage,
}

/// What counts against the limits that all CAs share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub records: usize,
    pub bytes: usize,
}

/// What a summary needs of an outcome. It lies beside the node, so that a summary of the whole
/// tree follows no pointers.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub roas: usize,
    pub aspas: usize,
    pub router_certificates: usize,
    /// Whether a VRP has another origin than AS0.
    pub has_origins: bool,
    /// Whether there is a rejection, a warning or a successor key to list.
    pub has_findings: bool,
}

impl Outcome {
    pub fn totals(&self) -> Totals {
        let Some(products) = &self.products else { return Totals::default() };
        let is_plain = products.rejected.is_empty() && products.warnings.is_empty();
        Totals {
            roas: products.roas.len(),
            aspas: products.aspas.len(),
            router_certificates: products.router_certificates,
            has_origins: products.vrps.iter().any(|(vrp, ..)| vrp.asn() != Asn::ZERO),
            has_findings: !is_plain || products.successor.is_some(),
        }
    }

    pub fn of(manifest: &uri::Rsync, Visit { published, failure, good }: Visit) -> Outcome {
        let failure = failure.map(|error| match good {
            Some(_) => anyhow!("{error:#}; its last good state is used"),
            None => error,
        });
        Outcome {
            published,
            failure: failure.map(|error| Rejection::new(manifest, &error)),
            products: good.map(|good| Arc::new(Products::of(&good))),
        }
    }

    pub fn failed(manifest: &uri::Rsync, error: &anyhow::Error) -> Outcome {
        Outcome { published: None, failure: Some(Rejection::new(manifest, error)), products: None }
    }
}

impl Products {
    fn of(good: &Good) -> Products {
        let findings = good.findings();
        let crl = findings.crl.as_ref().map_or("", |(_, uri)| uri.as_str());
        let mut products = Products {
            holds: findings.holds.clone(),
            directory: crl.trim_end_matches(|last| last != '/').into(),
            rejected: findings.rejected.clone(),
            warnings: findings.warnings.clone(),
            ..Products::default()
        };
        findings.objects.iter().for_each(|object| products.add(object, good));
        products.vrps.shrink_to_fit();
        products.roas.shrink_to_fit();
        products.usage.bytes = products.bytes();
        products
    }

    fn add(&mut self, object: &Accepted, good: &Good) {
        let state_expires = good.findings().expires;
        let expires = state_expires.min(object.validity[1]);
        self.usage.records += object.content.records();
        if let Some(reason) = object.warning.clone() {
            self.warnings.push(Warning { uri: self.uri(&object.name), reason });
        }
        match &object.content {
            Content::Roa(asn, prefixes) => {
                let vrp = |&(prefix, max_len)| Vrp::new(prefix, Some(max_len), *asn).ok();
                let roa = self.roas.len() as u32;
                self.vrps.extend(prefixes.iter().filter_map(vrp).map(|vrp| (vrp, expires, roa)));
                self.roas.push(object.name.as_str().into());
            }
            Content::Aspa(customer, providers) => {
                let aspa = Aspa::new(*customer, providers.clone()).ok();
                self.aspas.extend(aspa.map(|aspa| (aspa, expires)));
            }
            Content::Router(asns, ski, spki) => {
                let keys = asns.iter().filter_map(|&asn| router_key(asn, ski, spki));
                self.keys.extend(keys.map(|key| (key, expires)));
                self.router_certificates += 1;
            }
            Content::Ca(subject) => {
                let cert = good.decoded_cert(object.place);
                let child = |der| Ca::new((**subject).clone(), der, cert, state_expires);
                self.children.extend(good.file(object.place).map(child));
            }
            Content::Successor(key) => self.successor = Some(key.clone()),
            Content::Other => {}
        }
    }

    fn bytes(&self) -> usize {
        let certificates = self.children.iter().map(|ca| 2 * ca.der.len());
        let names = self.roas.iter().map(|name| name.len());
        let rejected = self.rejected.iter().map(|own| own.uri.len() + own.reason.len());
        let warnings = self.warnings.iter().map(|own| own.uri.len() + own.reason.len());
        certificates.chain(names).chain(rejected).chain(warnings).map(|len| len + OVERHEAD).sum()
    }

    fn uri(&self, name: &str) -> String {
        shorten(format!("{}{name}", self.directory))
    }

    pub fn roa_uri(&self, place: u32) -> String {
        self.uri(&self.roas[place as usize])
    }
}

fn router_key(asn: Asn, ski: &str, spki: &str) -> Option<RouterKey> {
    let ski = Ski::try_from(&hex::decode(ski).ok()?[..]).ok()?;
    RouterKey::new(asn, ski, &hex::decode(spki).ok()?).ok()
}
