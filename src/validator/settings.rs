//! What a validator is told by the operator.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Limits;
use crate::config::{self, Location, Skip, Source};
use crate::payload::Timestamp;

/// Those of one validator.
#[derive(Clone, Debug)]
pub struct Settings {
    pub tals: Vec<PathBuf>,
    /// For what is fetched, and for last good states. It is needed unless there is a mirror.
    pub cache: Option<PathBuf>,
    /// Nothing is fetched, and the cache is not changed.
    pub is_read_only: bool,
    /// Holds `<host>/<path>`, and takes the place of all fetching.
    pub mirror: Option<PathBuf>,
    pub at: Option<Timestamp>,
    pub allow_local_hosts: bool,
    pub skip: Vec<Skip>,
    pub ca_file: Option<PathBuf>,
    /// Between two polls by RRDP.
    pub refresh: Duration,
    /// For one repository.
    pub timeout: Duration,
    pub limits: Limits,
}

/// Where a validator gets what repositories publish.
pub enum Origin<'a> {
    Network,
    Mirror(&'a Path),
    /// It has only the last good states.
    Cache,
}

impl Settings {
    /// The defaults of a source.
    pub fn new(tals: Vec<PathBuf>) -> Settings {
        let source = Source { tals, ..Source::new(Location::Rpki) };
        Settings::of(&source, &config::Limits::default(), None)
    }

    pub fn of(source: &Source, limits: &config::Limits, cache: Option<PathBuf>) -> Settings {
        let mut limits = Limits { records: limits.input_records, ..Limits::default() };
        limits.cache_bytes = source.cache_size.map_or(limits.cache_bytes, |size| size.0);
        Settings {
            tals: source.tals.clone(),
            cache,
            is_read_only: false,
            mirror: source.mirror.clone(),
            at: None,
            allow_local_hosts: source.allow_local_hosts,
            skip: source.skip.clone(),
            ca_file: source.ca_file.clone(),
            refresh: source.refresh().0,
            timeout: source.timeout().0,
            limits,
        }
    }

    pub(super) fn origin(&self) -> Origin<'_> {
        match &self.mirror {
            Some(mirror) => Origin::Mirror(mirror),
            None if self.is_read_only => Origin::Cache,
            None => Origin::Network,
        }
    }
}
