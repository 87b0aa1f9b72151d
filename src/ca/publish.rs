//! Signing what is new or old, and putting it before the relying parties.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use rpki::rrdp::Hash;

use super::listing::{Files, Listed, Listing};
use super::public::Public;
use super::rrdp::{Edition, NOTIFICATION, Session};
use super::sign::{Issuer, Period, crl_name, manifest_name};
use super::{Home, Name, Signed, State};
use crate::payload::Timestamp;

const DAY: u64 = 86_400;
const ANCHOR_LIFE: Duration = Duration::from_secs(3650 * DAY);
const OBJECT_LIFE: Duration = Duration::from_secs(365 * DAY);
/// What has less left is signed anew, so that every object outlasts its manifest.
const RENEWAL: Duration = Duration::from_secs(180 * DAY);
/// How far times are set back, for relying parties whose clocks are slow.
const SKEW_SECS: u32 = 300;

pub struct Schedule {
    /// How long manifests and CRLs last.
    pub valid_for: Duration,
    /// How long trees, snapshots and deltas stay after they have gone out of use.
    pub grace: Duration,
    pub is_new_session: bool,
}

/// Files are first written under names that nobody knows, then the state is saved, and only then
/// are they announced. So wherever this is cut short, no serial or manifest number is ever seen
/// with two contents.
pub fn publish(home: &Home, state: &mut State, schedule: &Schedule) -> Result<()> {
    ensure!(
        (Duration::from_secs(60)..=RENEWAL).contains(&schedule.valid_for),
        "--valid-for must be 1m to 180d"
    );
    let from = this_update(state.edition.as_ref().map(|last| last.this_update))?;
    let period = Period { from, until: Timestamp::now() + schedule.valid_for };
    let files = sign(home, state, period)?;

    let public = Public::new(home.public());
    let last = state.edition.take();
    let listing = list(&files, last.as_ref().map(|last| &last.files), from);
    let last = last.filter(|last| !schedule.is_new_session && !last.session.is_behind(&public));
    let session = Session::advance(last, &files, &state.uris, &public)?;
    let anchor = state.ca(&state.anchor)?.certificate_path(&state.anchor);
    let tree = public.write_tree(session.serial, &state.uris, &files, &listing, &anchor)?;
    let notification = session.notification(&state.uris)?;
    let in_use: Vec<_> = session.paths().chain([tree.clone()]).collect();
    state.edition =
        Some(Edition { this_update: from, next_update: period.until, session, files: listing });
    home.save(state)?;

    home.write_tal(state)?;
    public.switch_to(&tree)?;
    public.write_rrdp(&anchor, &files[&anchor])?;
    public.write_rrdp(NOTIFICATION, &notification)?;
    public.prune(&in_use, &mut state.retired, schedule.grace)?;
    home.save(state)
}

/// Relying parties take a manifest whose thisUpdate has not risen for a replay (RFC 9286, 4.2.1).
fn this_update(last: Option<Timestamp>) -> Result<Timestamp> {
    let now = Timestamp::now();
    let early = Timestamp(now.0.saturating_sub(SKEW_SECS));
    let Some(last) = last else { return Ok(early) };
    ensure!(
        last <= now,
        "the clock says {now}, which is before the last publication, dated {last}"
    );
    if last == now {
        sleep(Duration::from_secs(1));
    }
    Ok(early.max(last + Duration::from_secs(1)))
}

fn list(files: &Files, last: Option<&Listing>, now: Timestamp) -> Listing {
    let entry = |(path, der): (&String, &bytes::Bytes)| {
        let hash = Hash::from_data(der);
        let same = last.and_then(|last| last.get(path)).filter(|old| old.hash == hash);
        (path.clone(), same.copied().unwrap_or(Listed { hash, since: now }))
    };
    files.iter().map(entry).collect()
}

fn sign(home: &Home, state: &mut State, period: Period) -> Result<Files> {
    let mut files = Files::new();
    for name in state.cas.keys().cloned().collect::<Vec<_>>() {
        let issuer = Issuer::load(home, &state.uris, &name, state.ca(&name)?)?;
        if name == state.anchor {
            let der = certify(&issuer, state, &name, lasting(period, ANCHOR_LIFE))?;
            files.insert(state.ca(&name)?.certificate_path(&name), der);
        }
        let point = point(&issuer, state, &name, period)
            .with_context(|| format!("cannot publish {name}"))?;
        files.extend(point.into_iter().map(|(file, der)| (format!("{name}/{file}"), der)));
    }
    ensure!(state.ca(&state.anchor)?.parent.is_none(), "the trust anchor has a parent");
    Ok(files)
}

/// The files of one CA's publication point, by their bare names.
fn point(issuer: &Issuer, state: &mut State, name: &Name, period: Period) -> Result<Files> {
    let life = lasting(period, OBJECT_LIFE);
    let mut files = Files::new();
    for child in state.children(name).map(|(child, _)| child.clone()).collect::<Vec<_>>() {
        files.insert(format!("{child}.cer"), certify(issuer, state, &child, life)?);
    }

    let ca = state.ca_mut(name)?;
    // Making the one-use keys is nearly all the work.
    let replaced: Result<Vec<_>> = (ca.products.par_iter_mut())
        .filter(|(_, issued)| !issued.signed.as_ref().is_some_and(is_fresh))
        .map(|(_, issued)| Ok(issued.signed.replace(issuer.product(&issued.product, life)?)))
        .collect();
    for issued in ca.products.values() {
        files.extend(
            issued.signed.as_ref().map(|signed| (issued.product.file_name(), signed.der.0.clone())),
        );
    }

    // An entry stays for one CRL beyond the end of its certificate (RFC 5280, 3.3).
    let last_crl = state.edition.as_ref().map(|last| last.this_update);
    let ca = state.ca_mut(name)?;
    ca.revoked.retain(|entry| Some(entry.expires.max(entry.at)) >= last_crl);
    let last_manifest = ca.manifest.take();
    replaced?.into_iter().chain([last_manifest]).for_each(|old| ca.revoke(old));

    // Following the clock keeps the number rising even after the state is restored from a backup.
    ca.number = ca.number.saturating_add(1).max(Timestamp::now().0.into());
    files.insert(crl_name(&ca.key), issuer.crl(ca.number, &ca.revoked, period)?);
    let manifest = ca.manifest.insert(issuer.manifest(ca.number, &files, period)?);
    files.insert(manifest_name(&ca.key), manifest.der.0.clone());
    Ok(files)
}

fn certify(issuer: &Issuer, state: &mut State, name: &Name, life: Period) -> Result<bytes::Bytes> {
    if let Some(signed) = state.ca(name)?.certificate.as_ref().filter(|signed| is_fresh(signed)) {
        return Ok(signed.der.0.clone());
    }
    state.revoke_certificate(name)?;
    let ca = state.ca_mut(name)?;
    let signed = issuer.ca(name, ca, life)?;
    Ok(ca.certificate.insert(signed).der.0.clone())
}

fn lasting(period: Period, life: Duration) -> Period {
    Period { until: period.from + life, ..period }
}

fn is_fresh(signed: &Signed) -> bool {
    signed.expires > Timestamp::now() + RENEWAL
}
