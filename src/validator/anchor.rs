//! From a TAL to its trust anchor certificate (RFC 8630).

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bytes::Bytes;
use rpki::repository::ResourceCert;
use rpki::repository::tal::Tal;

use super::Run;
use super::ca::digest;
use super::manifest::contained;
use super::profile::{self, reason};
use super::x509;
use crate::format::text;
use crate::payload::validation::Rejection;
use crate::store;

pub fn read_tal(path: &Path) -> Result<Tal> {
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

/// The first good certificate at the TAL's URIs, unless the one seen before is good and newer.
pub fn certificate(run: &Run, tal: &Tal, rejected: &mut Vec<Rejection>) -> Option<ResourceCert> {
    let validate = |der: &Bytes| {
        contained(|| profile::trust_anchor(x509::certificate(der.clone())?, tal, run.clock()))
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
            Ok((new, _))
                if old.as_ref().is_some_and(|old| {
                    old.validity().not_before() > new.validity().not_before()
                }) =>
            {
                break;
            }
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
