//! What validation made of one publication point. It is stored, and holds until the point or the
//! time changes it.

use std::ops::Range;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::ca::Subject;
use super::deviations::Deviations;
use crate::payload::validation::{Rejection, Warning};
use crate::payload::{Anchor, Asn, Aspa, Dataset, Entry, RouterKey, Ski, Timestamp, Vrp};

/// With its maximum length.
type RoaPrefix = (IpNet, u8);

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
    pub roas: Vec<(Timestamp, Asn, Vec<RoaPrefix>)>,
    pub aspas: Vec<(Timestamp, Asn, Vec<Asn>)>,
    /// The SKI and the key are in hex.
    pub routers: Vec<(Timestamp, Vec<Asn>, String, String)>,
    /// With the place of each one's certificate on the manifest.
    pub children: Vec<(usize, Subject)>,
    pub rejected: Vec<Rejection>,
    #[serde(default)]
    pub warnings: Vec<Warning>,
}

impl Findings {
    pub fn warn(&mut self, uri: &rpki::uri::Rsync, deviations: &Deviations) {
        let warning = |reason| Warning { uri: super::ca::shorten(uri.to_string()), reason };
        self.warnings.extend(deviations.describe().map(warning));
    }

    pub fn add_roa(&mut self, vrps: &[Vrp], expires: Timestamp) {
        let prefixes = vrps.iter().map(|vrp| (vrp.prefix(), vrp.max_len())).collect();
        self.roas.extend(vrps.first().map(|vrp| (expires, vrp.asn(), prefixes)));
    }

    pub fn add_aspa(&mut self, aspa: &Aspa, expires: Timestamp) {
        self.aspas.push((expires, aspa.customer(), aspa.providers().to_vec()));
    }

    pub fn add_router(&mut self, keys: &[RouterKey], expires: Timestamp) {
        let asns = keys.iter().map(|key| key.asn).collect();
        self.routers.extend(
            keys.first().map(|key| (expires, asns, hex::encode(key.ski.0), hex::encode(key.spki))),
        );
    }

    pub fn records(&self) -> usize {
        let vrps = self.roas.iter().map(|(.., prefixes)| prefixes.len());
        let providers = self.aspas.iter().map(|(.., providers)| providers.len());
        vrps.chain(providers).chain(self.routers.iter().map(|(_, asns, ..)| asns.len())).sum()
    }

    /// Each record expires with the first of its own certificate and this point.
    pub fn add_to(&self, data: &mut Dataset, anchor: Anchor) {
        let end = self.expires;
        for (own, asn, prefixes) in &self.roas {
            let vrps = prefixes
                .iter()
                .filter_map(|&(prefix, max_len)| Vrp::new(prefix, Some(max_len), *asn).ok());
            data.vrps.extend(vrps.map(|record| Entry { record, anchor, expires: end.min(*own) }));
        }
        for (own, customer, providers) in &self.aspas {
            let aspa = Aspa::new(*customer, providers.clone()).ok();
            data.aspas.extend(aspa.map(|record| Entry { record, anchor, expires: end.min(*own) }));
        }
        for (own, asns, ski, spki) in &self.routers {
            let key = |&asn| {
                RouterKey::new(
                    asn,
                    Ski::try_from(&hex::decode(ski).ok()?[..]).ok()?,
                    &hex::decode(spki).ok()?,
                )
                .ok()
            };
            data.keys.extend(asns.iter().filter_map(key).map(|record| Entry {
                record,
                anchor,
                expires: end.min(*own),
            }));
        }
    }
}
