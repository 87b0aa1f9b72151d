//! Reading format 1, in which a CA had one key and every authority was a trust anchor.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use rpki::crypto::PublicKey;
use rpki::repository::x509::Serial;
use serde::Deserialize;

use super::instance::{Certificate, Class, Der, Issued, Period, Revoked, Signed};
use super::listing::Listing;
use super::rrdp::{Edition, Session};
use super::state::Ca;
use super::{Content, Instance, Name, Product, Resources, State, Uris};
use crate::payload::Timestamp;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

#[derive(Deserialize)]
struct OldState {
    uris: Uris,
    anchor: Name,
    cas: BTreeMap<Name, OldCa>,
    edition: Option<OldEdition>,
    retired: BTreeMap<String, Timestamp>,
}

#[derive(Deserialize)]
struct OldCa {
    parent: Option<Name>,
    key: PublicKey,
    resources: Resources,
    certificate: Option<OldSigned>,
    products: BTreeMap<String, OldIssued>,
    manifest: Option<OldSigned>,
    number: u64,
    revoked: Vec<Revoked>,
}

#[derive(Deserialize)]
struct OldIssued {
    product: Product,
    signed: Option<OldSigned>,
}

#[derive(Deserialize)]
struct OldSigned {
    serial: Serial,
    expires: Timestamp,
    der: Der,
}

#[derive(Deserialize)]
struct OldEdition {
    this_update: Timestamp,
    next_update: Timestamp,
    session: Session,
    files: Listing,
}

impl OldSigned {
    fn lasting(self, life: Duration) -> Signed {
        let period = Period { from: self.expires - life, until: self.expires };
        Signed { serial: self.serial, period, der: self.der }
    }
}

/// It counts as edited, since format 1 did not keep the CRLs.
pub fn from_format_1(json: &[u8]) -> Result<State> {
    let old: OldState = serde_json::from_slice(json)?;
    let mut state = State::new(old.anchor, None, Some(old.uris));
    state.is_delegated = false;
    state.cas.clear();
    state.retired = old.retired;
    if let Some(OldEdition { this_update, next_update, session, files }) = old.edition {
        state.period = Some(Period { from: this_update, until: next_update });
        state.edition = Some(Edition { session, files });
    }
    let mut for_parents = Vec::new();
    for (name, old) in old.cas {
        let mut ca = Ca::new(old.parent, old.resources.clone());
        let mut instance = Instance {
            resources: old.resources,
            certificate_file: format!("{name}.cer"),
            manifest: old.manifest.map(|manifest| manifest.lasting(YEAR)),
            number: old.number,
            revoked: old.revoked,
            ..Instance::new(old.key, Class::OWN)
        };
        for (file, OldIssued { product, signed }) in old.products {
            let content = Content::Product(product.clone());
            instance
                .issued
                .extend(signed.map(|signed| {
                    (file.clone(), Issued { content, signed: signed.lasting(YEAR) })
                }));
            ca.products.insert(file, product);
        }
        if let Some(signed) = old.certificate {
            let signed = signed.lasting(if ca.parent.is_some() { YEAR } else { 10 * YEAR });
            let uri = state.uri(&state.certificate_path(&ca, &instance))?;
            instance.certificate =
                Some(Certificate { uri, period: signed.period, der: signed.der.clone() });
            let content =
                Content::Ca(Box::new(state.subject(&name, &instance)?), ca.resources.clone());
            let file = instance.certificate_file.clone();
            for_parents
                .extend(ca.parent.clone().map(|parent| (parent, file, Issued { content, signed })));
        }
        ca.instances.push(instance);
        state.cas.insert(name, ca);
    }
    for (parent, file, issued) in for_parents {
        state.ca_mut(&parent)?.instances[0].issued.insert(file, issued);
    }
    Ok(state)
}
