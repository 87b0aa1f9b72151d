//! Getting repositories' files.

mod bounds;
mod files;
mod host;
mod https;
mod repository;
mod rrdp;
mod rrdp_xml;
mod rsync;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use rpki::repository::tal::TalUri;
use rpki::uri;

use super::ca::digest;
use super::cache::Cache;
use super::settings::{Origin, Settings};
use crate::store::archive::{Sha256, sha256};
use crate::transport::http::{self, Client};
use bounds::Bounds;
use files::{Mirror, Module};
pub use repository::Repository;
pub use rsync::program as rsync_program;

/// The files of a repository after a transfer.
pub trait Contents: Send + Sync {
    fn read(&self, uri: &uri::Rsync) -> Result<Bytes>;

    /// Of what `read` would give.
    fn hash(&self, uri: &uri::Rsync) -> Option<Sha256> {
        self.read(uri).ok().map(|file| sha256(&file))
    }

    /// Of RRDP.
    fn serial(&self) -> Option<u64> {
        None
    }
}

/// What all transfers of one validator share.
pub struct Fetch {
    /// Absent if nothing is fetched.
    client: Option<Client>,
    mirror: Option<Arc<Mirror>>,
    bounds: Bounds,
    timeout: Duration,
}

impl Fetch {
    pub fn new(settings: &Settings, cache: Option<Arc<Cache>>) -> Result<Fetch> {
        let Settings { timeout, ca_file, limits, .. } = settings.clone();
        let mut fetch =
            Fetch { client: None, mirror: None, bounds: Bounds::new(settings, cache), timeout };
        match settings.origin() {
            Origin::Mirror(root) => {
                fetch.mirror =
                    Some(Arc::new(Mirror { root: root.into(), most: limits.object_bytes }));
            }
            Origin::Network => {
                let settings =
                    http::Settings { timeout, ca_file, client_cert: None, client_key: None };
                fetch.client = Some(Client::new(&settings)?);
            }
            Origin::Cache => {}
        }
        Ok(fetch)
    }

    pub fn is_online(&self) -> bool {
        self.client.is_some()
    }

    pub fn cache(&self) -> Option<&Cache> {
        self.bounds.cache.as_deref()
    }

    pub fn trust_anchor(&self, uri: &TalUri) -> Result<Bytes> {
        let deadline = Instant::now() + self.timeout;
        match (&self.mirror, &self.client, uri) {
            (Some(mirror), ..) => mirror.read_any(uri.as_str()),
            (_, None, _) => bail!("it is not fetched"),
            (_, Some(client), TalUri::Https(uri)) => {
                https::object(client, &self.bounds, deadline, uri)
            }
            (_, Some(_), TalUri::Rsync(uri)) => {
                let cache = self.cache().context("a cache is needed")?;
                let name = digest(&[&fastrand::u64(..).to_be_bytes()]);
                let dir = cache.anchor(&name).with_extension("rsync");
                let object = rsync::object(&self.bounds, deadline, uri, &dir);
                cache.remove(&dir);
                object
            }
        }
    }

    /// Only one transfer may run for each repository.
    pub fn update(&self, repository: &Repository) -> Result<Arc<dyn Contents>> {
        if let Some(mirror) = &self.mirror {
            return Ok(mirror.clone());
        }
        let cache = self.cache().context("a cache is needed")?;
        let dir = cache.repository(repository).context("there is no mirror")?;
        let contents = self.download(repository, dir.clone());
        cache.measure(&dir);
        contents
    }

    fn download(&self, repository: &Repository, dir: PathBuf) -> Result<Arc<dyn Contents>> {
        let deadline = Instant::now() + self.timeout;
        let most = self.bounds.object_bytes;
        match (&self.client, repository) {
            (Some(client), Repository::Rrdp(notify)) => {
                let origin = https::Origin { client, bounds: &self.bounds, notify };
                Ok(Arc::new(rrdp::Copy { replica: rrdp::update(&origin, deadline, &dir)?, most }))
            }
            (Some(_), Repository::Rsync(module)) => {
                rsync::module(&self.bounds, deadline, &module.parse()?, &dir)?;
                Ok(Arc::new(Module { uri: module.clone(), dir, most }))
            }
            _ => bail!("it is not fetched"),
        }
    }
}
