//! Where records come from.

mod file;
mod watch;

use anyhow::Result;

use crate::config::{Location, Source};
use crate::payload::Dataset;
use crate::store::snapshot::Origin;
pub use watch::revision;

pub enum Fetched {
    New(Box<Dataset>, Origin),
    Unchanged,
    /// The data is being written, so there is nothing to judge yet.
    NotReady,
}

pub trait Fetcher {
    /// Whether there is a reason to fetch before the next refresh.
    fn is_due(&mut self) -> bool;

    /// `known` is the revision of the data that the caller has.
    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched>;
}

pub fn fetcher(source: &Source) -> Result<Box<dyn Fetcher>> {
    let Location::File(path) = &source.from else { anyhow::bail!("cannot read {}", source.from) };
    Ok(Box::new(file::FileFetcher::new(path)))
}
