//! From a TAL to its trust anchor certificate (RFC 8630).

use itertools::Itertools;
use rpki::repository::x509::Time;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bytes::Bytes;
use rpki::repository::ResourceCert;
use rpki::repository::tal::Tal;

use super::Run;
use super::ca::digest;
use super::constraints::Constraints;
use super::deviations::Deviations;
use super::manifest::contained;
use super::profile::{self, reason};
use super::x509;
use crate::confine::opener;
use crate::format::text;
use crate::payload::validation::Rejection;
use crate::payload::{Asn, Dataset};
use crate::store;

/// A directory stands for its `*.tal` files.
pub fn read_tals(paths: &[PathBuf]) -> Result<Vec<(Tal, Constraints)>> {
    let mut tals = Vec::new();
    for path in paths {
        let mut files = vec![path.clone()];
        if path.is_dir() {
            files =
                opener::list(path).with_context(|| format!("cannot list {}", path.display()))?;
            files.retain(|file| file.extension() == Some("tal".as_ref()));
            files.sort();
            anyhow::ensure!(!files.is_empty(), "{} holds no *.tal file", path.display());
        }
        for file in files {
            tals.push((read_tal(&file)?, Constraints::of_tal(&file)?));
        }
    }
    let are_distinct = tals.iter().map(|(tal, _)| tal.info().name()).all_unique();
    anyhow::ensure!(are_distinct, "two TALs have the same file name");
    Ok(tals)
}

/// The names of the trust anchors that have VRPs, all of which are for AS0.
pub fn with_only_as0(data: &Dataset) -> Vec<&str> {
    let mut is_only_as0 = BTreeMap::new();
    for entry in &data.vrps {
        *is_only_as0.entry(entry.anchor).or_insert(true) &= entry.record.asn() == Asn(0);
    }
    is_only_as0.retain(|_, is_only_as0| *is_only_as0);
    is_only_as0
        .into_keys()
        .filter_map(|anchor| data.anchors.get(usize::from(anchor.0)))
        .map(String::as_str)
        .collect()
}

fn read_tal(path: &Path) -> Result<Tal> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let text = text::read_file(path)?.replace("\r\n", "\n").replace('\r', "\n");
    let lines: Vec<_> = text.trim().lines().map(str::trim).collect();
    let tal = Tal::read_named(name, &mut (lines.join("\n") + "\n").as_bytes()).map_err(reason);
    let mut tal = tal.with_context(|| {
        format!("{} is not a TAL: URIs, an empty line and a key in Base64", path.display())
    })?;
    tal.prefer_https();
    anyhow::ensure!(tal.uris().next().is_some(), "{} names no URI", path.display());
    Ok(tal)
}

/// The first good certificate at the TAL's URIs, unless the one seen before is good and ranks
/// higher.
pub fn certificate(run: &Run, tal: &Tal, rejected: &mut Vec<Rejection>) -> Option<ResourceCert> {
    let validate = |der: &Bytes| {
        let deviations = &mut Deviations::default();
        contained(|| {
            profile::trust_anchor(
                x509::certificate(der.clone(), deviations)?,
                tal,
                run.clock(),
                deviations,
            )
        })
    };
    let path = run
        .cache
        .as_ref()
        .map(|cache| cache.join("anchors").join(digest(&[tal.key_info().bits()]) + ".cer"));
    let old_der = path.as_ref().and_then(|path| fs::read(path).ok()).map(Bytes::from);
    let old = old_der.as_ref().and_then(|der| validate(der).ok());
    let mut uris: Vec<_> = tal.uris().collect();
    // A mirror need not have the certificate at every URI.
    uris.sort_by_key(|uri| !run.fetch.is_online() && run.fetch.trust_anchor(uri).is_err());
    for uri in uris {
        match run.fetch.trust_anchor(uri).and_then(|der| Ok((validate(&der)?, der))) {
            Ok((new, _)) if old.as_ref().is_some_and(|old| rank(old) > rank(&new)) => break,
            Ok((new, der)) => {
                if let Some(path) = path.filter(|_| old_der.as_ref() != Some(&der))
                    && let Err(error) = store::replace(&path, &der, 0o640)
                {
                    log::warn!("cannot write {}: {error}", path.display());
                }
                return Some(new);
            }
            Err(error) => rejected.push(Rejection::new(uri.as_str(), &error)),
        }
    }
    old
}

/// RFC 10097: the later start wins, and then the earlier end.
fn rank(cert: &ResourceCert) -> (Time, Reverse<Time>) {
    (cert.validity().not_before(), Reverse(cert.validity().not_after()))
}
