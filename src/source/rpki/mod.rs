//! The relying party: from trust anchors to records.

mod addresses;
mod anchor;
mod aspa;
mod ca;
mod chains;
mod der;
mod fetch;
mod fetcher;
mod findings;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod ghostbusters;
mod limits;

mod manifest;
mod object;
mod plain;
mod point;
mod profile;
mod roa;
mod signed;
#[cfg(test)]
mod tests;
mod walk;
mod x509;

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::validation::{Rejection, Validation};
use crate::payload::{Dataset, Timestamp};
pub use fetcher::RpkiFetcher;
pub use limits::Limits;
use profile::Clock;
use walk::Walk;

/// After this, no more is fetched, and a run ends with what it has.
const RUN_TIME: Duration = Duration::from_secs(3600);
/// How long the state of a point that is out of the tree is kept, in case its parent is only broken.
const UNUSED_FOR: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Debug)]
pub struct Settings {
    pub tals: Vec<PathBuf>,
    /// For what is fetched, and for last good states. It is needed unless there is a mirror.
    pub cache: Option<PathBuf>,
    /// Holds `<host>/<path>`, and takes the place of all fetching.
    pub mirror: Option<PathBuf>,
    pub at: Option<Timestamp>,
    pub allow_local_hosts: bool,
    pub ca_file: Option<PathBuf>,
    /// For one repository.
    pub timeout: Duration,
    pub limits: Limits,
}

pub trait Observer {
    fn rejected(&mut self, rejection: &Rejection);

    fn progress(&mut self, _so_far: &Validation) {}
}

/// What all threads of one run share.
struct Run {
    fetch: fetch::Fetch,
    cache: Option<PathBuf>,
    clock: Clock,
    limits: Limits,
}

impl Run {
    fn points(&self) -> Option<PathBuf> {
        self.cache.as_ref().map(|cache| cache.join("points"))
    }
}

pub fn check_tals(tals: &[PathBuf]) -> Result<()> {
    tals.iter().try_for_each(|path| anchor::read_tal(path).map(drop))
}

pub fn validate(settings: &Settings, observer: &mut dyn Observer) -> Result<(Dataset, Validation)> {
    let tals = settings.tals.iter().map(|path| anchor::read_tal(path)).collect::<Result<Vec<_>>>()?;
    let names: HashSet<_> = tals.iter().map(|tal| tal.info().name()).collect();
    ensure!(names.len() == tals.len(), "two TALs have the same file name");
    let _lock = settings.cache.as_deref().map(lock).transpose()?;
    let (start, clock) = (Instant::now(), Clock(settings.at.unwrap_or_else(Timestamp::now)));
    let fetch = fetch::Fetch::new(settings, start + RUN_TIME)?;
    let run = Arc::new(Run { fetch, cache: settings.cache.clone(), clock, limits: settings.limits });

    let walk = Walk::complete(run.clone(), tals, observer)?;
    run.fetch.clean(&walk.repositories().collect());
    run.points().into_iter().for_each(|dir| forget_points(&dir, &walk));
    let Walk { mut data, mut validation, .. } = walk;
    data.normalise();
    data.generated = Some(clock.0);
    validation.rejected.sort();
    validation.seconds = start.elapsed().as_secs_f64();
    Ok((data, validation))
}

fn lock(cache: &Path) -> Result<File> {
    let dir = fs::create_dir_all(cache).and_then(|()| File::open(cache));
    let dir = dir.with_context(|| format!("cannot use the cache {}", cache.display()))?;
    dir.try_lock()
        .ok()
        .with_context(|| format!("another validation is using the cache {}", cache.display()))?;
    Ok(dir)
}

fn forget_points(dir: &Path, walk: &Walk) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let is_old = || {
            entry
                .metadata()
                .and_then(|meta| meta.modified())
                .is_ok_and(|at| at.elapsed().is_ok_and(|age| age > UNUSED_FOR))
        };
        if !walk.has_visited(&entry.file_name().to_string_lossy()) && is_old() {
            let _ = fs::remove_file(entry.path());
        }
    }
}
