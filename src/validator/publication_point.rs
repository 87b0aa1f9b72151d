//! Visiting a publication point: what it now publishes if that is good, else its last good state.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use rpki::uri;

use super::Limits;
use super::ca::Ca;
use super::findings::Findings;
use super::manifest::{self, State, Task, contained};
use super::profile::Clock;
use crate::store::publication_point::StoredPublicationPoint;

/// The manifest comes first, and then the files that it lists.
type Stored = StoredPublicationPoint<Findings>;

pub struct Visit {
    /// Why what the point now publishes is not used.
    pub failure: Option<anyhow::Error>,
    pub good: Option<Good>,
}

pub struct Good {
    pub findings: Findings,
    pub children: Vec<Arc<Ca>>,
}

pub struct Visitor<'a> {
    pub ca: &'a Arc<Ca>,
    pub clock: Clock,
    pub limits: &'a Limits,
    /// Where the last good state is kept, if it is.
    pub path: Option<&'a Path>,
}

impl Visitor<'_> {
    pub fn visit(&self, read: impl Fn(&uri::Rsync) -> Result<Bytes> + Sync) -> Visit {
        let stored = self.path.and_then(Stored::open);
        let failure = match read(&self.ca.subject.manifest) {
            // The manifest's hashes fix every other file, so the same manifest is the same state.
            Ok(manifest)
                if stored.as_ref().is_some_and(|stored| stored.get(0) == Some(&manifest)) =>
            {
                None
            }
            Ok(manifest) => {
                // Once a state has run out, a CA that lost count of its manifests may start again.
                let is_current = |before: &&Findings| {
                    (before.this_update..before.expires).contains(&self.clock.0)
                };
                let before = stored.as_ref().map(Stored::about).filter(is_current);
                match self.validate(manifest, before, |_, uri| read(uri)) {
                    Ok(good) => return Visit { failure: None, good: Some(good) },
                    Err(error) => Some(error),
                }
            }
            Err(error) => Some(error),
        };
        match stored.map(|stored| self.recall(&stored)) {
            Some(Ok(good)) => Visit { failure, good: Some(good) },
            recalled => Visit { failure: failure.or(recalled.and_then(Result::err)), good: None },
        }
    }

    fn recall(&self, stored: &Stored) -> Result<Good> {
        let file =
            |at| stored.get(at).map(Bytes::copy_from_slice).context("it is missing from the cache");
        let findings = stored.about();
        if findings.basis != manifest::basis(self.ca) || !findings.holds.contains(&self.clock.0) {
            return self.validate(file(0)?, None, |at, _| file(at + 1));
        }
        let children = findings.children.iter().map(|(at, subject)| {
            Ok(self.ca.child(subject.clone(), file(at + 1)?, None, findings.expires))
        });
        Ok(Good { children: children.collect::<Result<_>>()?, findings: findings.clone() })
    }

    fn validate(
        &self,
        manifest: Bytes,
        before: Option<&Findings>,
        read: impl Fn(usize, &uri::Rsync) -> Result<Bytes> + Sync,
    ) -> Result<Good> {
        let task = Task { ca: self.ca, clock: self.clock, limits: self.limits, before };
        let State { findings, files, certs } = contained(|| task.validate(manifest.clone(), read))?;
        if let Some(path) = self.path
            && let Err(error) = Stored::write(
                path,
                [&manifest].into_iter().chain(&files).map(|file| &file[..]),
                &findings,
            )
        {
            log::warn!("cannot write {}: {error}", path.display());
        }
        let children = findings.children.iter().zip(certs);
        let children = children.map(|((_, subject), cert)| {
            self.ca.child(subject.clone(), Bytes::new(), Some(cert), findings.expires)
        });
        Ok(Good { children: children.collect(), findings })
    }
}
