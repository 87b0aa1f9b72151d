//! A view's SLURM set, and how readings of its locations make the next one.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use anyhow::Result;
use itertools::Itertools;
use twox_hash::XxHash3_64;

use crate::slurm::{Exceptions, Strictness};

/// The name and text of each file.
pub type Texts = Vec<(String, String)>;

/// Files that have been accepted together.
#[derive(Debug, Default)]
pub struct SlurmSet {
    /// The files of each location, after its key.
    pub locations: Vec<(String, Texts)>,
    pub exceptions: Exceptions,
    /// Of `locations`; zero without any.
    pub hash: u64,
}

impl SlurmSet {
    pub fn parse(locations: Vec<(String, Texts)>, strictness: Strictness) -> Result<SlurmSet> {
        if locations.is_empty() {
            return Ok(SlurmSet::default());
        }
        let files = distinct_files(&locations).cloned().collect_vec();
        let exceptions = Exceptions::parse(&files, strictness)?;
        let mut hasher = XxHash3_64::new();
        locations.hash(&mut hasher);
        Ok(SlurmSet { locations, exceptions, hash: hasher.finish() })
    }

    pub fn file_names(&self) -> Vec<String> {
        distinct_files(&self.locations).map(|(name, _)| name.clone()).collect()
    }

    /// Whether it was read from the locations with these keys.
    pub fn is_from(&self, keys: &[String]) -> bool {
        self.locations.iter().map(|(key, _)| key).eq(keys)
    }

    pub fn texts_of(&self, key: &str) -> Option<&Texts> {
        self.locations.iter().find(|(own, _)| own == key).map(|(_, texts)| texts)
    }
}

impl PartialEq for SlurmSet {
    fn eq(&self, other: &SlurmSet) -> bool {
        self.hash == other.hash
    }
}

/// A file may be named both itself and through its directory. URLs may be shown alike and yet
/// differ.
fn distinct_files(locations: &[(String, Texts)]) -> impl Iterator<Item = &(String, String)> {
    locations.iter().flat_map(|(_, texts)| texts).unique()
}

/// What the readings so far come to.
#[derive(Clone, Debug)]
pub struct SlurmOutcome {
    /// The set to put in force. Without one, the last good set stays.
    pub set: Option<Arc<SlurmSet>>,
    /// Why a location, or the whole set, is rejected.
    pub error: Option<String>,
}

/// The last reading of each of a view's locations.
pub struct SlurmReadings {
    locations: Vec<Reading>,
    strictness: Strictness,
    good: Option<Arc<SlurmSet>>,
}

/// What one location last gave.
struct Reading {
    key: String,
    is_url: bool,
    result: Option<Result<Texts, String>>,
}

impl SlurmReadings {
    /// Each location is given by its key, and whether it is a URL. `good` is the set in force.
    pub fn new(
        locations: impl IntoIterator<Item = (String, bool)>,
        strictness: Strictness,
        good: Option<Arc<SlurmSet>>,
    ) -> SlurmReadings {
        let reading = |(key, is_url)| Reading { key, is_url, result: None };
        SlurmReadings { locations: locations.into_iter().map(reading).collect(), strictness, good }
    }

    /// `place` is the location's among those given to [`SlurmReadings::new`].
    pub fn record(&mut self, place: usize, mut result: Result<Texts, String>) {
        let reading = &mut self.locations[place];
        // A web server that sends something else than SLURM is as good as down.
        if let (true, Ok(texts)) = (reading.is_url, &result)
            && let Err(error) = Exceptions::parse(texts, self.strictness)
        {
            result = Err(format!("{error:#}"));
        }
        reading.result = Some(result);
    }

    /// Whether every location has been read, with success or not.
    pub fn is_complete(&self) -> bool {
        self.locations.iter().all(|reading| reading.result.is_some())
    }

    /// Nothing while a reading is awaited. A URL that fails or is slow stands for its last good
    /// text, so that it cannot hold up an edit of a local file.
    pub fn outcome(&mut self) -> Option<SlurmOutcome> {
        let results = self.locations.iter().filter_map(|reading| reading.result.as_ref());
        let errors = results.filter_map(|result| result.as_ref().err()).join("; ");
        let error = Some(errors).filter(|errors| !errors.is_empty());
        let texts = |reading: &Reading| {
            let texts = match &reading.result {
                Some(Ok(texts)) => texts,
                _ if reading.is_url => self.good.as_ref()?.texts_of(&reading.key)?,
                _ => return None,
            };
            Some((reading.key.clone(), texts.clone()))
        };
        let Some(locations) = self.locations.iter().map(texts).collect() else {
            return error.is_some().then_some(SlurmOutcome { set: None, error });
        };
        Some(match SlurmSet::parse(locations, self.strictness) {
            Ok(set) => SlurmOutcome { set: Some(self.good.insert(Arc::new(set)).clone()), error },
            Err(fault) => SlurmOutcome { set: None, error: Some(format!("{fault:#}")) },
        })
    }
}
