//! What `list`, `show` and `publish` print.

use std::io::{self, Write};

use anyhow::Result;

use crate::ca::{Instance, Name, Role, State};
use crate::cli::layout;
use crate::cli::table::or_dash;
use crate::payload::Timestamp;
use crate::words::counted;

pub fn list(out: &mut impl Write, state: &State) -> io::Result<()> {
    let rows = state.cas.iter().map(|(name, ca)| {
        [
            name.to_string(),
            or_dash(ca.parent.as_ref()),
            (ca.products.len() + state.resources_of_children(name).count()).to_string(),
            expiry(certified_until(state, name)),
            ca.resources.to_string(),
        ]
    });
    layout::table(out, ["CA", "PARENT", "ISSUED", "EXPIRES", "RESOURCES"], rows.collect())?;
    parties(out, state)?;
    edition(out, state)
}

fn parties(out: &mut impl Write, state: &State) -> io::Result<()> {
    let parties = &state.parties;
    let parents = parties
        .parents
        .iter()
        .map(|(name, parent)| ["parent".into(), name.to_string(), parent.service.url.clone()]);
    let repository = parties.repository.iter().map(|own| {
        ["repository".into(), "-".into(), format!("{} through {}", own.base, own.service.url)]
    });
    let children = parties.children.iter().map(|(name, child)| {
        let details = match child.resources.is_empty() {
            true => "revoked".into(),
            false => format!(
                "{} under {}; {}",
                counted(child.requests.len(), "key"),
                child.parent,
                child.resources
            ),
        };
        ["child".into(), name.to_string(), details]
    });
    let publishers = parties.publishers.iter().map(|(name, own)| {
        ["publisher".into(), name.to_string(), counted(own.files.len(), "object")]
    });
    let rows = Vec::from_iter(parents.chain(repository).chain(children).chain(publishers));
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    layout::table(out, ["PARTY", "NAME", "DETAILS"], rows)
}

pub fn show(out: &mut impl Write, state: &State, name: &Name) -> Result<()> {
    let ca = state.ca(name)?;
    for instance in &ca.instances {
        let is_certified_here = ca.parent.is_some() || !state.is_delegated;
        let planned = is_certified_here
            .then(|| state.uri(&state.certificate_path(ca, instance)))
            .transpose()?;
        let certificate = instance.certificate.as_ref();
        writeln!(
            out,
            "certificate  {}",
            or_dash(planned.or(certificate.map(|own| own.uri.clone())))
        )?;
        writeln!(out, "expires      {}", expiry(certificate.map(|own| own.period.until)))?;
        writeln!(out, "key          {}", instance.key.key_identifier())?;
        rollover_step(instance).iter().try_for_each(|step| writeln!(out, "rollover     {step}"))?;
        writeln!(out, "resources    {}", instance.resources)?;
        writeln!(
            out,
            "manifest     {}\n",
            or_dash(instance.manifest.as_ref().map(|_| instance.number))
        )?;
    }
    let children = state.resources_of_children(name).map(|(child, resources)| {
        let when = if state.cas.contains_key(child) {
            expiry(certified_until(state, child))
        } else {
            "delegated".into()
        };
        [when, format!("ca {child} {resources}")]
    });
    let products = ca.products.values().map(|product| {
        let when =
            if ca.can_sign(product) { expiry(ca.expiry_of(product)) } else { "withheld".into() };
        [when, product.to_string()]
    });
    Ok(layout::table(out, ["EXPIRES", "OBJECT"], children.chain(products).collect())?)
}

fn rollover_step(instance: &Instance) -> Option<String> {
    let (step, staging) = match instance.role {
        Role::Current => return None,
        Role::New(staging) => ("this new key takes over", staging),
        Role::Old(staging) => ("this old key is revoked", staging),
    };
    Some(match staging.end() {
        Some(end) => format!("{step} at the first publication from {end} on"),
        None => format!("{step} {} after the next publication", staging.length),
    })
}

pub fn rollovers(out: &mut impl Write, state: &State) -> io::Result<()> {
    for (name, ca) in &state.cas {
        for instance in &ca.instances {
            let key = instance.key.key_identifier();
            rollover_step(instance)
                .iter()
                .try_for_each(|step| writeln!(out, "{name}: {key}: {step}"))?;
        }
    }
    Ok(())
}

pub fn edition(out: &mut impl Write, state: &State) -> io::Result<()> {
    match (state.period, &state.edition) {
        (None, _) => writeln!(out, "not published yet"),
        (Some(last), Some(edition)) => writeln!(
            out,
            "published serial {}; publish again before {}",
            edition.session.serial, last.until
        ),
        (Some(last), None) if state.is_announced => {
            writeln!(out, "published; publish again before {}", last.until)
        }
        (Some(_), None) => writeln!(out, "signed, but the repository does not have it yet"),
    }?;
    rollovers(out, state)
}

fn certified_until(state: &State, name: &Name) -> Option<Timestamp> {
    let ends = state
        .cas
        .get(name)?
        .currents()
        .map(|own| own.certificate.as_ref().map(|own| own.period.until));
    ends.min().flatten()
}

fn expiry(end: Option<Timestamp>) -> String {
    end.map_or("unpublished".into(), |end| end.to_string())
}
