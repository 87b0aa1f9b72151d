//! Where records come from.

mod file;
mod http;
#[cfg(feature = "rpki")]
mod rpki;
mod slurm;
pub mod upstream;
mod watch;

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::config::{Limits, Location, Source};
use crate::payload::validation::Validation;
use crate::payload::{Dataset, Table, Timestamp};
use crate::store::lease::Lease;
use crate::store::snapshot::Origin;
pub use slurm::SlurmReader;
pub use watch::revision;

pub enum Fetched {
    New(Box<Dataset>, Origin),
    Unchanged,
    /// The data is being written, so there is nothing to judge yet.
    NotReady,
    /// Another cache has yet to give its first answer.
    Connecting,
}

pub trait Fetcher {
    /// Whether there is a reason to fetch before the next refresh.
    fn is_due(&mut self) -> bool;

    /// How long a fetch may wait for another machine.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// Of another cache: the lease on its newest table, and whether that table is being kept
    /// current.
    fn lease(&self) -> Option<(&Lease, bool)> {
        None
    }

    /// Of the RPKI: what the last run found.
    fn validation(&self) -> Option<&Validation> {
        None
    }

    /// `known` is the revision of the data that the caller has.
    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched>;
}

/// What a source keeps from before a restart, beside its snapshot.
#[derive(Default)]
pub struct Saved {
    /// What another cache had given.
    pub table: Option<(Lease, Table)>,
    pub rpki_cache: Option<PathBuf>,
}

pub fn fetcher(source: &Source, limits: &Limits, saved: Saved) -> Result<Box<dyn Fetcher>> {
    let options = limits.input(source.format);
    Ok(match &source.from {
        Location::File(path) => Box::new(file::FileFetcher::new(path, options)),
        Location::Rtr(url) => {
            Box::new(upstream::UpstreamFetcher::start(url, source, limits, saved.table))
        }
        Location::Http(url) => Box::new(http::HttpFetcher::new(url, source, options)),
        Location::Rpki => match saved.rpki_cache {
            #[cfg(feature = "rpki")]
            Some(cache) => Box::new(rpki::RpkiFetcher::new(source, limits, cache)),
            _ => anyhow::bail!("only `vrpd serve` and `vrpd validate` validate the RPKI"),
        },
    })
}

/// Reads a source for a command, giving a file that is being written some time to be finished.
pub fn read_once(source: &Source, limits: &Limits) -> Result<(Dataset, Origin)> {
    if let Location::Rtr(url) = &source.from {
        let data = upstream::read_once(&mut upstream::Client::new(url, source, limits), |_| {})?;
        return Ok((
            data,
            Origin { from: url.to_string(), built: Timestamp::now(), revision: String::new() },
        ));
    }
    let (mut fetcher, start) = (fetcher(source, limits, Saved::default())?, Instant::now());
    loop {
        if let Fetched::New(data, origin) = fetcher.fetch(None)? {
            return Ok((*data, origin));
        }
        ensure!(start.elapsed() < source.timeout().0, "{} is still being written", source.from);
        thread::sleep(Duration::from_millis(20));
    }
}
