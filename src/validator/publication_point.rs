//! Visiting a publication point: what it now publishes if that is good, else its last good state.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use rpki::repository::ResourceCert;
use rpki::uri;

use super::cache::Cache;
use super::findings::Findings;
use super::manifest::{Earlier, State, Task};
use super::panics::contained;
use crate::store::archive::{Sha256, sha256};
use crate::store::publication_point::StoredPublicationPoint;

/// The manifest comes first, and then the files that it lists.
type Stored = StoredPublicationPoint<Findings>;

/// What a visit has found.
pub struct Visit {
    /// The hash of the manifest that the point now publishes.
    pub published: Option<Sha256>,
    /// Why that is not used.
    pub failure: Option<anyhow::Error>,
    pub good: Option<Good>,
}

/// The state that is used.
pub enum Good {
    Validated(Bytes, Box<State>),
    /// Its findings still hold.
    Stored(Box<Stored>),
}

impl Good {
    pub fn findings(&self) -> &Findings {
        match self {
            Good::Validated(_, state) => &state.findings,
            Good::Stored(stored) => stored.about(),
        }
    }

    pub fn manifest(&self) -> Option<&[u8]> {
        match self {
            Good::Validated(manifest, _) => Some(manifest),
            Good::Stored(stored) => stored.get(0),
        }
    }

    /// By its place on the manifest.
    pub fn file(&self, place: usize) -> Option<Bytes> {
        match self {
            Good::Validated(_, state) => state.files.get(place).cloned(),
            Good::Stored(stored) => stored.get(place + 1).map(Bytes::copy_from_slice),
        }
    }

    pub fn decoded_cert(&self, place: usize) -> Option<Arc<ResourceCert>> {
        match self {
            Good::Validated(_, state) => state.certs.get(&place).cloned(),
            Good::Stored(_) => None,
        }
    }
}

/// Validates a publication point, and keeps its last good state.
pub struct Visitor<'a> {
    pub task: Task<'a>,
    pub cache: Option<&'a Cache>,
}

impl Visitor<'_> {
    pub fn visit(&self, read: impl Fn(&uri::Rsync) -> Result<Bytes> + Sync) -> Visit {
        let subject = &self.task.chain.ca.subject;
        let path = self.cache.map(|cache| cache.point(&subject.point_name()));
        let path = path.as_deref();
        let stored = path.and_then(Stored::open);
        let manifest = read(&subject.manifest);
        let published = manifest.as_ref().ok().map(|manifest| sha256(manifest));
        let failure = match manifest {
            // The manifest's hashes fix every other file, so the same manifest is the same state.
            Ok(manifest) if stored.as_ref().and_then(|old| old.get(0)) == Some(&manifest) => None,
            Ok(manifest) => {
                let earlier = stored.as_ref().map(|old| self.earlier(old)).unwrap_or_default();
                match self.validate(path, manifest, &earlier, |_, uri| read(uri)) {
                    Ok(good) => return Visit { published, failure: None, good: Some(good) },
                    Err(error) => Some(error),
                }
            }
            Err(error) => Some(error),
        };
        match stored.map(|stored| self.recall(path, stored)) {
            Some(Ok(good)) => Visit { published, failure, good: Some(good) },
            recalled => {
                Visit { published, failure: failure.or(recalled.and_then(Result::err)), good: None }
            }
        }
    }

    fn earlier<'a>(&self, stored: &'a Stored) -> Earlier<'a> {
        let findings = stored.about();
        // Once a state has run out, a CA that lost count of its manifests may start again.
        let is_current = (findings.this_update..findings.expires).contains(&self.task.clock.0);
        let mut accepted = HashMap::new();
        if findings.basis == self.task.basis() {
            accepted.extend(findings.objects.iter().filter_map(|object| {
                Some((&*object.name, (object, stored.get(object.place + 1)?)))
            }));
        }
        let crl = findings.crl.as_ref().map(|(_, uri)| uri);
        Earlier { current: is_current.then_some(findings), accepted, crl }
    }

    fn recall(&self, path: Option<&Path>, stored: Stored) -> Result<Good> {
        let findings = stored.about();
        if findings.basis == self.task.basis() && findings.holds.contains(&self.task.clock.0) {
            return Ok(Good::Stored(Box::new(stored)));
        }
        let file =
            |at| stored.get(at).map(Bytes::copy_from_slice).context("it is missing from the cache");
        let earlier = Earlier { current: None, ..self.earlier(&stored) };
        self.validate(path, file(0)?, &earlier, |at, _| file(at + 1))
    }

    fn validate(
        &self,
        path: Option<&Path>,
        manifest: Bytes,
        earlier: &Earlier,
        read: impl Fn(usize, &uri::Rsync) -> Result<Bytes> + Sync,
    ) -> Result<Good> {
        let state = contained(|| self.task.validate(&manifest, earlier, read))?;
        if let Some((cache, path)) = self.cache.filter(|cache| cache.is_writable()).zip(path) {
            let files = || [&manifest].into_iter().chain(&state.files).map(|file| &file[..]);
            let written = cache
                .claim(path, files().map(|file| file.len() as u64).sum())
                .and_then(|()| Ok(Stored::write(path, files(), &state.findings)?));
            match written {
                Ok(len) => cache.record(path, len),
                Err(error) => {
                    log::warn!("cannot write {}: {error}", path.display());
                    // The older state must not come back, with records that are now withdrawn.
                    cache.remove(path);
                }
            }
        }
        Ok(Good::Validated(manifest, Box::new(state)))
    }
}
