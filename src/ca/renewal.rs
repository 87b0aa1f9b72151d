//! Bringing what each instance has signed in line with what the state wants.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use rayon::prelude::*;

use super::instance::{Certificate, Der, Issued, Period, Signed};
use super::sign::Issuer;
use super::{Content, Home, Instance, Name, Role, State};
use crate::payload::Timestamp;

const DAY: u64 = 86_400;
const ANCHOR_LIFE: Duration = Duration::from_secs(3650 * DAY);
pub const OBJECT_LIFE: Duration = Duration::from_secs(365 * DAY);
/// What has less left is signed anew, so that every object outlasts its manifest.
pub const RENEWAL: Duration = Duration::from_secs(180 * DAY);

impl Period {
    /// What starts after `start` was signed by a clock that was ahead.
    fn is_fresh_at(self, start: Timestamp) -> bool {
        self.from <= start && self.until > Timestamp::now() + RENEWAL
    }

    fn lasting(self, life: Duration) -> Period {
        Period { until: self.from + life, ..self }
    }
}

/// Renews what is new, changed or old, and every manifest and CRL, which get `period`.
pub fn sign_all(home: &Home, state: &mut State, period: Period) -> Result<()> {
    certify_anchor(home, state, period)?;
    for name in state.downwards_from(&state.top) {
        for place in 0..state.ca(&name)?.instances.len() {
            sign_instance(home, state, &name, place, period)
                .with_context(|| format!("cannot publish {name}"))?;
        }
        hand_down(state, &name)?;
    }
    Ok(())
}

fn certify_anchor(home: &Home, state: &mut State, period: Period) -> Result<()> {
    let is_fresh = |own: &Certificate| own.period.is_fresh_at(period.from);
    let Some(anchor) =
        state.anchor().filter(|anchor| !anchor.certificate.as_ref().is_some_and(is_fresh))
    else {
        return Ok(());
    };
    let top = state.top.clone();
    let (subject, uri) = (state.subject(&top, anchor)?, state.uri(&anchor.certificate_file)?);
    let issuer = Issuer::load(home, anchor, subject.clone(), uri.clone())?;
    let Signed { period, der, .. } =
        issuer.ca(&subject, &anchor.resources, period.lasting(ANCHOR_LIFE))?;
    state.ca_mut(&top)?.instances[0].certificate = Some(Certificate { uri, period, der });
    Ok(())
}

/// What an instance is to have signed, by file names.
fn wanted(state: &State, name: &Name, instance: &Instance) -> Result<BTreeMap<String, Content>> {
    let mut wanted = BTreeMap::new();
    if instance.role != Role::Current {
        return Ok(wanted);
    }
    let covered =
        state.ca(name)?.products.iter().filter(|(_, own)| instance.resources.covers(own.needs()));
    wanted.extend(covered.map(|(file, product)| (file.clone(), Content::Product(product.clone()))));
    for (child, ca) in state.children(name) {
        for own in ca.instances.iter().filter(|own| own.class == instance.class) {
            let subject = Box::new(state.subject(child, own)?);
            wanted
                .insert(own.certificate_file.clone(), Content::Ca(subject, own.resources.clone()));
        }
    }
    for child in state.parties.children.values().filter(|child| child.parent == *name) {
        let entitled = instance.resources.within(&child.resources);
        for request in child.requests.iter().filter(|request| request.class == instance.class) {
            let resources = entitled.within(request.limit.as_ref().unwrap_or(&entitled));
            if !resources.is_empty() {
                wanted.insert(
                    request.certificate_file(),
                    Content::Ca(Box::new(request.subject.clone()), resources),
                );
            }
        }
    }
    Ok(wanted)
}

fn sign_instance(
    home: &Home,
    state: &mut State,
    name: &Name,
    place: usize,
    period: Period,
) -> Result<()> {
    let instance = &state.ca(name)?.instances[place];
    let Some(certificate) = &instance.certificate else { return Ok(()) };
    let issuer =
        Issuer::load(home, instance, state.subject(name, instance)?, certificate.uri.clone())?;
    let mut wanted = wanted(state, name, instance)?;
    let below = state.children(name).flat_map(|(_, child)| &child.instances);
    let uncertified = below.filter(|own| own.class == instance.class && own.certificate.is_none());
    let reissued = Vec::from_iter(uncertified.map(|own| own.certificate_file.clone()));
    let last_crl = state.period.map(|last| last.from.min(period.from));

    let instance = &mut state.ca_mut(name)?.instances[place];
    // An entry stays for one CRL beyond the end of its certificate (RFC 5280, 3.3).
    instance.revoked.retain(|entry| Some(entry.expires.max(entry.at)) >= last_crl);
    for (file, old) in std::mem::take(&mut instance.issued) {
        let is_same = wanted.get(&file) == Some(&old.content) && !reissued.contains(&file);
        if is_same && old.signed.period.is_fresh_at(period.from) {
            wanted.remove(&file);
            instance.issued.insert(file, old);
        } else {
            instance.revoke(old.signed);
        }
    }
    // Making the one-use keys is nearly all the work.
    let new = wanted.into_par_iter().map(|(file, content)| {
        let life = period.lasting(OBJECT_LIFE);
        let signed = match &content {
            Content::Product(product) => issuer.product(product, life)?,
            Content::Ca(subject, resources) => issuer.ca(subject, resources, life)?,
        };
        Ok((file, Issued { content, signed }))
    });
    instance.issued.extend(new.collect::<Result<Vec<_>>>()?);

    instance.manifest.take().into_iter().for_each(|old| instance.revoke(old));
    // Following the clock keeps the number rising even after the state is restored from a backup.
    instance.number = instance.number.saturating_add(1).max(Timestamp::now().0.into());
    instance.crl = Some(Der(issuer.crl(instance.number, &instance.revoked, period)?));
    instance.manifest =
        Some(issuer.manifest(instance.number, &instance.listed_files().collect(), period)?);
    Ok(())
}

/// Gives the children in this directory their certificates.
fn hand_down(state: &mut State, name: &Name) -> Result<()> {
    for child in Vec::from_iter(state.children(name).map(|(child, _)| child.clone())) {
        for place in 0..state.ca(&child)?.instances.len() {
            let ca = state.ca(&child)?;
            let own = &ca.instances[place];
            let uri = state.uri(&state.certificate_path(ca, own))?;
            let issued = state
                .ca(name)?
                .current(own.class)
                .and_then(|issuer| issuer.issued.get(&own.certificate_file));
            let certificate = issued.map(|Issued { signed, .. }| Certificate {
                uri,
                period: signed.period,
                der: signed.der.clone(),
            });
            state.ca_mut(&child)?.instances[place].certificate = certificate;
        }
    }
    Ok(())
}
