//! Where records come from.

mod file;
mod http;
#[cfg(feature = "rpki")]
mod rpki;
pub mod slurm;
pub mod upstream;
mod watch;

use std::os::fd::BorrowedFd;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use crate::config::{Limits, Location, Source};
use crate::payload::Dataset;
use crate::payload::validation::Validation;
use crate::view::Origin;

/// What one attempt to read a source gives.
pub enum Fetched {
    New(Box<Dataset>, Origin),
    Unchanged,
    /// The data is being written, so there is nothing to take yet.
    NotReady,
}

/// A source that is read whole: a file, a URL or the RPKI.
pub trait Fetcher {
    /// Whether there is a reason to fetch before the next refresh.
    fn is_due(&mut self) -> bool {
        false
    }

    /// Becomes readable when [`Fetcher::is_due`] may have another answer.
    fn changes(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// How long a fetch may wait for another machine.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// Of the RPKI: what the last run found.
    fn validation(&self) -> Option<&Validation> {
        None
    }

    /// `known` is the revision of the data that the caller has.
    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched>;
}

pub fn fetcher(
    source: &Source,
    limits: &Limits,
    rpki_cache: Option<PathBuf>,
) -> Result<Box<dyn Fetcher>> {
    let options = limits.input(source.format);
    Ok(match (&source.from, rpki_cache) {
        (Location::File(path), _) => Box::new(file::FileFetcher::new(path, options)),
        (Location::Http(url), _) => Box::new(http::HttpFetcher::new(url, source, options)),
        #[cfg(feature = "rpki")]
        (Location::Rpki, Some(cache)) => Box::new(rpki::RpkiFetcher::new(source, limits, cache)),
        (Location::Rpki, _) => bail!("only `vrpd serve` and `vrpd validate` validate the RPKI"),
        (Location::Rtr(url), _) => bail!("{url} is a cache, which is followed and not fetched"),
    })
}

/// Reads a source for a command, giving a file that is being written some time to be finished.
pub fn read_once(source: &Source, limits: &Limits) -> Result<(Dataset, Origin)> {
    if let Location::Rtr(url) = &source.from {
        let data = upstream::read_once(&mut upstream::Client::new(url, source, limits), |_| {})?;
        return Ok((data, Origin { from: url.to_string(), date: None, revision: String::new() }));
    }
    let mut fetcher = fetcher(source, limits, None)?;
    let start = Instant::now();
    loop {
        if let Fetched::New(data, origin) = fetcher.fetch(None)? {
            return Ok((*data, origin));
        }
        ensure!(start.elapsed() < source.timeout().0, "{} is still being written", source.from);
        thread::sleep(Duration::from_millis(20));
    }
}
