//! From a TAL to its trust anchor certificate (RFC 8630).

use std::cmp::Reverse;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use itertools::Itertools;
use rpki::crypto::PublicKey;
use rpki::repository::ResourceCert;
use rpki::repository::tal::{Tal, TalUri};
use rpki::repository::x509::Time;

use super::ca::{Ca, Subject, digest};
use super::constraints::Constraints;
use super::deviations::Deviations;
use super::fetch::Fetch;
use super::panics::contained;
use super::profile::{self, Clock, reason};
use super::x509;
use crate::config::Skip;
use crate::confine::opener;
use crate::format::text;
use crate::payload::Timestamp;
use crate::payload::validation::Rejection;
use crate::store;

/// A TAL, and what the operator says about it.
pub struct TrustAnchor {
    pub tal: Tal,
    pub constraints: Constraints,
    pub constraints_digest: String,
    /// Those of the TAL whose hosts are not listed in `skip`; none if its key is listed.
    uris: Vec<TalUri>,
}

impl PartialEq for TrustAnchor {
    fn eq(&self, other: &TrustAnchor) -> bool {
        self.name() == other.name()
            && self.tal.key_info() == other.tal.key_info()
            && self.uris == other.uris
            && self.constraints_digest == other.constraints_digest
    }
}

/// A directory stands for its `*.tal` files.
pub fn read_tals(paths: &[PathBuf], skip: &[Skip]) -> Result<Vec<Arc<TrustAnchor>>> {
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
            tals.push(Arc::new(TrustAnchor::read(&file, skip)?));
        }
    }
    let are_distinct = tals.iter().map(|anchor| anchor.name()).all_unique();
    anyhow::ensure!(are_distinct, "two TALs have the same file name");
    Ok(tals)
}

pub fn read_tal(path: &Path) -> Result<Tal> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let text = text::read_file(path)?.replace("\r\n", "\n").replace('\r', "\n");
    let sound = sound_tal(&text)
        .map_err(|(line, cause)| anyhow!("{}, line {line}: {cause}", path.display()))?;
    let tal = Tal::read_named(name, &mut sound.as_bytes()).map_err(reason);
    let mut tal = tal.with_context(|| format!("{} is not a TAL", path.display()))?;
    tal.prefer_https();
    Ok(tal)
}

/// The text in the form of RFC 8630, or the line that is wrong and why.
fn sound_tal(text: &str) -> Result<String, (usize, &'static str)> {
    let lines = (1..).zip(text.lines().map(str::trim));
    let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).peekable();
    let mut sound = String::new();
    while let Some((number, line)) = lines.next_if(|(_, line)| line.contains(':')) {
        TalUri::from_string(line.into())
            .map_err(|_| (number, "a TAL needs an rsync:// or https:// URI here"))?;
        sound += &format!("{line}\n");
    }
    let start = lines.peek().map_or(text.lines().count().max(1), |(number, _)| *number);
    if sound.is_empty() {
        return Err((start, "this is not a TAL, which starts with an rsync:// or https:// URI"));
    }
    let mut key = String::new();
    for (number, line) in lines {
        if !line.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+/= \t".contains(&byte)) {
            return Err((number, "a TAL needs the key in Base64 here, and nothing else"));
        }
        key.extend(line.split_whitespace());
    }
    let der = text::base64(&key).unwrap_or_default();
    PublicKey::decode(&der[..]).map_err(|_| (start, "the TAL's key is missing, cut or garbled"))?;
    Ok(format!("{sound}\n{key}\n"))
}

impl TrustAnchor {
    fn read(path: &Path, skip: &[Skip]) -> Result<TrustAnchor> {
        let tal = read_tal(path)?;
        let constraints = Constraints::of_tal(path)?;
        let constraints_digest = digest(&[&serde_json::to_vec(&constraints)?]);
        let key = tal.key_info().key_identifier().to_string();
        let is_wanted = |uri: &&TalUri| {
            let host = uri.as_str().split('/').nth(2).unwrap_or_default();
            !skip.iter().any(|skip| skip.matches(host) || skip.matches(&key))
        };
        let uris = tal.uris().filter(is_wanted).cloned().collect();
        Ok(TrustAnchor { tal, constraints, constraints_digest, uris })
    }

    pub fn name(&self) -> &str {
        self.tal.info().name()
    }

    pub fn is_skipped(&self) -> bool {
        self.uris.is_empty()
    }

    pub fn validate(&self, der: &Bytes, clock: Clock) -> Result<ResourceCert> {
        let deviations = &mut Deviations::default();
        contained(|| {
            let cert = x509::certificate(der.clone(), deviations)?;
            profile::trust_anchor(cert, &self.tal, clock, deviations)
        })
    }

    pub fn root(&self, der: Bytes, clock: Clock) -> Result<Arc<Ca>> {
        let cert = self.validate(&der, clock)?;
        Ok(Ca::new(Subject::of(&cert, None)?, der, Some(Arc::new(cert)), Timestamp::NEVER))
    }

    /// The first good certificate at the TAL's URIs, unless the one seen before is good and ranks
    /// higher. `clock` is read after each download, which may be younger than the attempt.
    pub fn fetch(
        &self,
        fetch: &Fetch,
        clock: impl Fn() -> Clock,
    ) -> (Option<Arc<Ca>>, Vec<Rejection>) {
        if self.is_skipped() {
            let error = anyhow::anyhow!("the trust anchor is listed in skip");
            let uris = self.tal.uris().take(1);
            return (None, uris.map(|uri| Rejection::new(uri.as_str(), &error)).collect());
        }
        let cache = fetch.cache();
        let path = cache.map(|cache| cache.anchor(&digest(&[self.tal.key_info().bits()])));
        let old_der = path.as_ref().and_then(|path| fs::read(path).ok()).map(Bytes::from);
        let old = old_der.as_ref().and_then(|der| self.validate(der, clock()).ok());
        let mut rejected = Vec::new();
        let mut chosen = old_der.clone();
        for uri in &self.uris {
            match fetch.trust_anchor(uri).and_then(|der| Ok((self.validate(&der, clock())?, der))) {
                Ok((new, der)) => {
                    if old.as_ref().is_none_or(|old| rank(old) <= rank(&new)) {
                        chosen = Some(der);
                    }
                    // A mirror need not have the certificate at every URI.
                    rejected.retain(|_| fetch.is_online());
                    break;
                }
                Err(error) => rejected.push(Rejection::new(uri.as_str(), &error)),
            }
        }
        if let Some((path, der)) = path.zip(chosen.as_ref())
            && chosen != old_der
            && cache.is_some_and(|cache| cache.is_writable())
            && let Err(error) = store::replace(&path, der, 0o640)
        {
            log::warn!("cannot write {}: {error}", path.display());
        }
        (chosen.and_then(|der| self.root(der, clock()).ok()), rejected)
    }
}

/// RFC 10097: the later start wins, and then the earlier end.
fn rank(cert: &ResourceCert) -> (Time, Reverse<Time>) {
    (cert.validity().not_before(), Reverse(cert.validity().not_after()))
}
