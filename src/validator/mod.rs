//! The relying party: from trust anchors to records.

mod addresses;
mod anchor;
mod aspa;
mod ber;
mod ca;
mod chains;
mod constraints;
mod der;
mod deviations;
mod fetch;
mod fetch_limiter;
mod findings;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod ghostbusters;
mod limits;
mod manifest;
mod names;
mod object;
mod profile;
mod publication_point;
mod repeats;
mod roa;
mod signed;
#[cfg(test)]
mod tests;
mod walk;
mod x509;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};

use crate::config::Skip;
use crate::confine::{self, Policy, Role};
use crate::payload::validation::{Rejection, Validation};
use crate::payload::{Dataset, Timestamp};
use crate::store;
pub use limits::Limits;
use profile::Clock;
use walk::Walk;

const DAY: Duration = Duration::from_secs(86_400);
/// How long the state of a point that is out of the tree is kept, in case its parent is only
/// broken.
const UNUSED_FOR: Duration = DAY.saturating_mul(7);

#[derive(Clone, Debug)]
pub struct Settings {
    pub tals: Vec<PathBuf>,
    /// For what is fetched, and for last good states. It is needed unless there is a mirror.
    pub cache: Option<PathBuf>,
    /// Holds `<host>/<path>`, and takes the place of all fetching.
    pub mirror: Option<PathBuf>,
    pub at: Option<Timestamp>,
    pub allow_local_hosts: bool,
    pub skip: Vec<Skip>,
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
    at: Option<Timestamp>,
    start: Instant,
    skip: Vec<Skip>,
    limits: Limits,
}

impl Run {
    /// Read anew after each fetch, since what was fetched may be younger than the run.
    fn clock(&self) -> Clock {
        Clock(self.at.unwrap_or_else(Timestamp::now))
    }

    fn points(&self) -> Option<PathBuf> {
        self.cache.as_ref().map(|cache| cache.join("points"))
    }
}

/// What a process may touch that does nothing but validate. This makes the cache's directory.
pub fn policy(cache: PathBuf, mirror: Option<PathBuf>) -> Policy {
    let _ = store::create_dir(&cache);
    // The number of threads follows the control group's share of the processors.
    let limits = ["/proc", "/sys/fs/cgroup"].map(PathBuf::from);
    let rsync = fetch::rsync_program().unwrap_or("/usr/bin/rsync".into());
    if confine::is_script(&rsync) {
        log::warn!("{} is a script, so the validator may read and run any file", rsync.display());
    }
    Policy {
        read: confine::libraries().into_iter().chain(limits).chain(mirror).collect(),
        write: vec![cache, "/dev/null".into()],
        execute: confine::program(rsync),
        ..Policy::new(Role::Validator)
    }
}

pub fn check_tals(tals: &[PathBuf]) -> Result<()> {
    anchor::read_tals(tals).map(drop)
}

pub fn validate(settings: &Settings, observer: &mut dyn Observer) -> Result<(Dataset, Validation)> {
    let tals = anchor::read_tals(&settings.tals)?;
    let _lock = settings.cache.as_deref().map(lock).transpose()?;
    let start = Instant::now();
    let fetch = fetch::Fetch::new(settings, start + settings.limits.fetch_time)?;
    let run = Arc::new(Run {
        fetch,
        cache: settings.cache.clone(),
        at: settings.at,
        start,
        skip: settings.skip.clone(),
        limits: settings.limits,
    });

    let walk = Walk::complete(run.clone(), tals, observer)?;
    run.fetch.clean(&walk.repositories().collect());
    run.points().into_iter().for_each(|dir| forget_points(&dir, &walk));
    let Walk { mut data, mut validation, .. } = walk;
    data.normalise();
    for name in anchor::with_only_as0(&data) {
        log::warn!(
            "the trust anchor {name} gives only AS0 VRPs; such TALs are meant for monitoring, and make routers drop unallocated space"
        );
    }
    data.generated = Some(run.clock().0);
    validation.rejected.sort();
    validation.warnings.sort();
    validation.repositories.sort_by(|a, b| a.uri.cmp(&b.uri));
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

/// A file's time is that of its last use, to within a day.
fn forget_points(dir: &Path, walk: &Walk) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let age =
            entry.metadata().and_then(|meta| meta.modified()).ok().and_then(|at| at.elapsed().ok());
        let is_used = walk.has_visited(&entry.file_name().to_string_lossy());
        if is_used && age > Some(DAY) {
            let _ = File::open(entry.path()).and_then(|file| file.set_modified(SystemTime::now()));
        } else if !is_used && age > Some(UNUSED_FOR) {
            let _ = fs::remove_file(entry.path());
        }
    }
}
