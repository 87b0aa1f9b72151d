//! Bounds on transfers. docs/repositories.md lists them.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::validator::Settings;
use crate::validator::cache::Cache;

/// What one transfer may do.
pub struct Bounds {
    pub cache: Option<Arc<Cache>>,
    pub allow_local_hosts: bool,
    /// For a connection, or the next bytes on it.
    pub silence: Duration,
    pub object_bytes: u64,
    pub notification_bytes: u64,
    /// Unpacked: a snapshot, or all the deltas of one update.
    pub download_bytes: u64,
    pub deltas_applied: u64,
    pub deltas_remembered: usize,
    pub repository_bytes: u64,
    pub repository_objects: usize,
}

impl Bounds {
    pub fn new(settings: &Settings, cache: Option<Arc<Cache>>) -> Bounds {
        Bounds {
            cache,
            allow_local_hosts: settings.allow_local_hosts,
            silence: Duration::from_secs(30),
            object_bytes: settings.limits.object_bytes,
            notification_bytes: 16 << 20,
            download_bytes: 2 << 30,
            deltas_applied: 100,
            deltas_remembered: 500,
            repository_bytes: 2 << 30,
            repository_objects: 2_000_000,
        }
    }

    /// Asks for room in the cache.
    pub fn claim(&self, dir: &Path, bytes: u64) -> Result<()> {
        self.cache.as_ref().map_or(Ok(()), |cache| cache.claim(dir, bytes))
    }

    pub fn check_repository(&self, objects: usize, bytes: u64) -> Result<()> {
        let (most_objects, most_bytes) = (self.repository_objects, self.repository_bytes);
        ensure!(objects <= most_objects, "the repository has more than {most_objects} objects");
        ensure!(bytes <= most_bytes, "the repository is larger than {most_bytes} bytes");
        Ok(())
    }
}
