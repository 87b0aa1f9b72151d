//! Where records come from.

mod faults;
mod file;
mod http;
#[cfg(feature = "rpki")]
pub mod rpki;
pub mod slurm;
pub mod upstream;
mod watch;

use std::os::fd::BorrowedFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::config::{Limits, Location, Source};
use crate::format::{self, pipe};
use crate::payload::{Dataset, Timestamp};
use crate::view::Origin;

pub use faults::{faults_of_files, faults_of_new_exports};
pub use watch::revision;

/// What one attempt to read a source gives.
pub enum Fetched {
    New(Box<Dataset>, Origin),
    Unchanged,
    /// The data is being written, so there is nothing to take yet.
    NotReady,
}

/// A source that is read whole: a file or a URL.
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

    /// `known` is the revision of the data that the caller has.
    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched>;
}

pub fn fetcher(source: &Source, limits: &Limits) -> Result<Box<dyn Fetcher>> {
    let options = limits.input(source.format);
    Ok(match &source.from {
        Location::File(path) => Box::new(file::FileFetcher::new(path, options)),
        Location::Http(url) => Box::new(http::HttpFetcher::new(url, source, options)),
        Location::Rpki => bail!("only `vrpd serve` and `vrpd validate` validate the RPKI"),
        Location::Rtr(url) => bail!("{url} is a cache, which is followed and not fetched"),
    })
}

/// Reads a source for a command, giving a file that is being written some time to be finished.
pub fn read_once(source: &Source, limits: &Limits) -> Result<(Dataset, Origin)> {
    if let Location::Rtr(url) = &source.from {
        let data = upstream::read_once(&mut upstream::Client::new(url, source, limits), |_| {})?;
        return Ok((data, Origin { from: url.to_string(), date: None, revision: String::new() }));
    }
    if let Some(path) = source.from.path()
        && let Some(pipe) = pipe::open(path)?
    {
        let from = source.from.to_string();
        let data = format::read(pipe, &limits.input(source.format)).context(from.clone())?;
        let date = data.generated.or(Some(Timestamp::now()));
        return Ok((data, Origin { from, date, revision: String::new() }));
    }
    let mut fetcher = fetcher(source, limits)?;
    let start = Instant::now();
    loop {
        if let Fetched::New(data, origin) = fetcher.fetch(None)? {
            return Ok((*data, origin));
        }
        ensure!(start.elapsed() < source.timeout().0, "{} is still being written", source.from);
        thread::sleep(Duration::from_millis(20));
    }
}
