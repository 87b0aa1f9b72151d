//! Getting repositories' files.

mod bounds;
mod files;
mod host;
mod https;
mod rrdp;
mod rrdp_xml;
mod rsync;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::fs::{self, File};
use std::path::{self, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rpki::repository::tal::TalUri;
use rpki::uri;

use super::ca::digest;
use super::{Settings, UNUSED_FOR};
use crate::transport::http::{self, Client};
use bounds::Bounds;
pub use rsync::program as rsync_program;

const RRDP_DIR: &str = "rrdp";
const RSYNC_DIR: &str = "rsync";

/// What is brought up to date in one transfer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Repository {
    Mirror,
    /// By its notification URI.
    Rrdp(uri::Https),
    /// By its module's URI.
    Rsync(String),
}

impl fmt::Display for Repository {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Repository::Mirror => "the mirror",
            Repository::Rrdp(notify) => notify.as_str(),
            Repository::Rsync(module) => module,
        })
    }
}

pub struct Fetch {
    /// The cache, or the mirror if there is no client.
    root: PathBuf,
    client: Option<Client>,
    bounds: Bounds,
    timeout: Duration,
    deadline: Instant,
    archives: RwLock<HashMap<uri::Https, Arc<rrdp::Replica>>>,
}

impl Fetch {
    /// No transfer goes on past `deadline`.
    pub fn new(settings: &Settings, deadline: Instant) -> Result<Fetch> {
        let Settings { timeout, ca_file, .. } = settings.clone();
        let (root, client) = match &settings.mirror {
            Some(mirror) => (mirror.clone(), None),
            None => (
                // rsync would take a relative path with a colon for a host.
                path::absolute(settings.cache.as_ref().context("a cache or a mirror is needed")?)?,
                Some(Client::new(&http::Settings {
                    timeout,
                    ca_file,
                    client_cert: None,
                    client_key: None,
                })?),
            ),
        };
        Ok(Fetch {
            root,
            client,
            bounds: Bounds::new(settings),
            timeout,
            deadline,
            archives: RwLock::default(),
        })
    }

    pub fn is_online(&self) -> bool {
        self.client.is_some()
    }

    pub fn trust_anchor(&self, uri: &TalUri) -> Result<Bytes> {
        match (&self.client, uri) {
            (None, _) => self.read_mirror(uri.as_str()),
            (Some(client), TalUri::Https(uri)) => {
                https::object(client, &self.bounds, self.start()?, uri)
            }
            (Some(_), TalUri::Rsync(uri)) => {
                let dir = self.root.join(RSYNC_DIR).join(format!("{:016x}", fastrand::u64(..)));
                let object = rsync::object(&self.bounds, self.start()?, uri, &dir);
                let _ = fs::remove_dir_all(dir);
                object
            }
        }
    }

    /// Where a CA's files may be had, best first.
    pub fn repositories(
        &self,
        notify: Option<&uri::Https>,
        manifest: &uri::Rsync,
    ) -> Vec<Repository> {
        if !self.is_online() {
            return vec![Repository::Mirror];
        }
        let module = Repository::Rsync(manifest.canonical_module().into_owned());
        notify.cloned().map(Repository::Rrdp).into_iter().chain([module]).collect()
    }

    /// Called at most once a run for each repository, from several threads.
    pub fn update(&self, repository: &Repository) -> Result<()> {
        match (&self.client, repository) {
            (None, _) | (_, Repository::Mirror) => {}
            (Some(client), Repository::Rrdp(notify)) => {
                let origin = https::Origin { client, bounds: &self.bounds, notify };
                let copy = rrdp::update(&origin, self.start()?, &self.dir(repository))?;
                self.archives
                    .write()
                    .unwrap_or_else(PoisonError::into_inner)
                    .insert(notify.clone(), copy.into());
            }
            (Some(_), Repository::Rsync(module)) => {
                rsync::module(
                    &self.bounds,
                    self.start()?,
                    &module.parse()?,
                    &self.dir(repository),
                )?;
            }
        }
        Ok(())
    }

    /// Of an RRDP repository that has been brought up to date.
    pub fn serial(&self, repository: &Repository) -> Option<u64> {
        let Repository::Rrdp(notify) = repository else { return None };
        Some(self.archives.read().ok()?.get(notify)?.about().serial)
    }

    /// Called only after `update` has succeeded.
    pub fn read(&self, repository: &Repository, uri: &uri::Rsync) -> Result<Bytes> {
        let most = self.bounds.object_bytes;
        match repository {
            Repository::Mirror => self.read_mirror(uri.as_str()),
            Repository::Rrdp(notify) => {
                let copy = self
                    .archives
                    .read()
                    .unwrap_or_else(PoisonError::into_inner)
                    .get(notify)
                    .cloned();
                let object =
                    copy.context("its repository has not been fetched")?.get(&rrdp::name(uri))?;
                Ok(object.with_context(|| format!("it is larger than {most} bytes"))?.into())
            }
            Repository::Rsync(module) => {
                ensure!(uri.canonical_module() == *module, "it is outside the module {module}");
                files::read(&self.dir(repository), uri.path(), most)
            }
        }
    }

    /// Called at the end of a run, with the repositories that it asked for.
    pub fn clean(&self, used: &HashSet<&Repository>) {
        if !self.is_online() {
            return;
        }
        let used: HashSet<_> = used.iter().map(|repository| self.dir(repository)).collect();
        let dirs =
            [RRDP_DIR, RSYNC_DIR].into_iter().flat_map(|kind| fs::read_dir(self.root.join(kind)));
        for dir in dirs.flatten().flatten().map(|entry| entry.path()) {
            let age = || fs::metadata(&dir).ok()?.modified().ok()?.elapsed().ok();
            let outcome = if used.contains(&dir) {
                File::open(&dir).and_then(|dir| dir.set_modified(SystemTime::now()))
            } else if age().is_some_and(|age| age > UNUSED_FOR) {
                fs::remove_dir_all(&dir)
            } else {
                Ok(())
            };
            if let Err(error) = outcome {
                log::warn!("cannot tidy {}: {error}", dir.display());
            }
        }
    }

    /// The deadline of a transfer that starts now.
    fn start(&self) -> Result<Instant> {
        let now = Instant::now();
        ensure!(now < self.deadline, "the run has no time left to fetch it");
        Ok(now + self.timeout.min(self.deadline - now))
    }

    /// Named by a hash, so that no URI chooses a path.
    fn dir(&self, repository: &Repository) -> PathBuf {
        let (kind, parts) = match repository {
            Repository::Mirror => return self.root.clone(),
            Repository::Rrdp(notify) => {
                (RRDP_DIR, format!("{}{}", notify.canonical_authority(), notify.path()))
            }
            Repository::Rsync(module) => (RSYNC_DIR, module.clone()),
        };
        self.root.join(kind).join(digest(&[parts.as_bytes()]))
    }

    fn read_mirror(&self, uri: &str) -> Result<Bytes> {
        files::read(
            &self.root,
            uri.split_once("://").map_or(uri, |(_, place)| place),
            self.bounds.object_bytes,
        )
    }
}
