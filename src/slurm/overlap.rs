//! Two files must not speak of the same resources (RFC 8416, 4.2).

use std::collections::HashMap;

use anyhow::{Result, bail};

use super::{Action, Exception};
use crate::payload::Asn;

pub fn check(files: &[Vec<Exception>]) -> Result<()> {
    if files.len() < 2 {
        return Ok(());
    }
    prefixes(files)?;
    asns(files, |action| match action {
        Action::FilterKeys { asn, .. } => *asn,
        Action::AssertKey(key) => Some(key.asn),
        _ => None,
    })?;
    // The ASPA draft has no such rule; a customer in two files is the same kind of conflict.
    asns(files, |action| match action {
        Action::FilterAspa { customer } => Some(*customer),
        Action::AssertAspa(aspa) => Some(aspa.customer()),
        _ => None,
    })
}

fn entries(files: &[Vec<Exception>]) -> impl Iterator<Item = (usize, &Exception)> {
    files
        .iter()
        .enumerate()
        .flat_map(|(file, entries)| entries.iter().map(move |entry| (file, entry)))
}

/// Prefixes nest or are apart, so all that lie in an outermost one must come from its file.
fn prefixes(files: &[Vec<Exception>]) -> Result<()> {
    let mut prefixes: Vec<_> = entries(files)
        .filter_map(|(file, entry)| Some((entry.action.prefix()?, file, entry)))
        .collect();
    prefixes.sort_by_key(|(prefix, ..)| (prefix.addr(), prefix.prefix_len()));
    let Some(mut outer) = prefixes.first() else { return Ok(()) };
    for next in &prefixes {
        if !outer.0.contains(&next.0) {
            outer = next;
        } else if outer.1 != next.1 {
            return refuse(outer.2, next.2);
        }
    }
    Ok(())
}

fn asns(files: &[Vec<Exception>], asn_of: fn(&Action) -> Option<Asn>) -> Result<()> {
    let mut owners = HashMap::new();
    for (file, entry) in entries(files) {
        let Some(asn) = asn_of(&entry.action) else { continue };
        let (owner, first) = *owners.entry(asn).or_insert((file, entry));
        if owner != file {
            return refuse(first, entry);
        }
    }
    Ok(())
}

fn refuse(first: &Exception, second: &Exception) -> Result<()> {
    bail!("{first} overlaps {second}; entries for the same resources must be in one file")
}
