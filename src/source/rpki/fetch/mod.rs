//! Getting repositories' files.

use std::collections::HashSet;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rpki::repository::tal::TalUri;
use rpki::uri;

use super::Settings;

/// What is brought up to date in one transfer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Repository {
    Mirror,
}

impl fmt::Display for Repository {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the mirror")
    }
}

pub struct Fetch {
    mirror: PathBuf,
    object_bytes: u64,
}

impl Fetch {
    /// No transfer goes on past `deadline`.
    pub fn new(settings: &Settings, _deadline: Instant) -> Result<Fetch> {
        Ok(Fetch {
            mirror: settings.mirror.clone().context("a mirror is needed")?,
            object_bytes: settings.limits.object_bytes,
        })
    }

    pub fn is_online(&self) -> bool {
        false
    }

    pub fn trust_anchor(&self, uri: &TalUri) -> Result<Bytes> {
        self.read_mirror(uri.as_str())
    }

    /// Where a CA's files may be had, best first.
    pub fn repositories(&self, _notify: Option<&uri::Https>, _manifest: &uri::Rsync) -> Vec<Repository> {
        vec![Repository::Mirror]
    }

    /// Called at most once a run for each repository, from several threads.
    pub fn update(&self, _repository: &Repository) -> Result<()> {
        Ok(())
    }

    /// Called only after `update` has succeeded.
    pub fn read(&self, _repository: &Repository, uri: &uri::Rsync) -> Result<Bytes> {
        self.read_mirror(uri.as_str())
    }

    /// Called at the end of a run, with the repositories that it asked for.
    pub fn clean(&self, _used: &HashSet<&Repository>) {}

    fn read_mirror(&self, uri: &str) -> Result<Bytes> {
        let place = uri.split_once("://").map_or(uri, |(_, place)| place);
        ensure!(
            place.split('/').all(|part| !matches!(part, "" | "." | "..")),
            "its URI has an empty or dot segment"
        );
        let file = File::open(self.mirror.join(place))?;
        let (len, most) = (file.metadata()?.len(), self.object_bytes);
        ensure!(len <= most, "it is larger than {most} bytes");
        let mut bytes = vec![0; len as usize];
        (&file).read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}
