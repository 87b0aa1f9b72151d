//! Following a view's SLURM, and keeping its last good set.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::messages::{SlurmStatus, ViewJob};
use crate::config::{Config, Location, SlurmOptions, View};
use crate::slurm::{Exceptions, Strictness};
use crate::source::SlurmReader;
use crate::store::StateDir;
use crate::store::exceptions::{self, Texts};

/// A change is read once it has stood for one such step, so that an editor's save is over.
const STEP: Duration = Duration::from_millis(100);
/// How long a build waits for the first reading, before it goes on with the last good set.
const FIRST_READING: Duration = Duration::from_secs(5);

/// Reads a view's SLURM once.
pub fn read(view: &View, options: &SlurmOptions) -> Result<Exceptions> {
    let texts = SlurmReader::new(&view.slurm, options).read(true);
    texts
        .and_then(|texts| Exceptions::parse(&texts, options.strictness))
        .with_context(|| format!("SLURM of view {}", view.name))
}

/// Fails unless each view has a good set, either to read now or, where `may_fall_back` allows,
/// saved before.
pub fn require(config: &Config, may_fall_back: impl Fn(&View) -> bool) -> Result<()> {
    let state = StateDir::new(&config.state_dir());
    for view in config.all_views() {
        if !may_fall_back(&view)
            || exceptions::read(&state.exceptions(&view.name), &view.slurm).is_none()
        {
            read(&view, &config.slurm_options)?;
        }
    }
    Ok(())
}

pub struct Follower {
    view: String,
    locations: Vec<Location>,
    options: SlurmOptions,
    saved_at: PathBuf,
    /// A thread reads, so that a slow web server delays no table. It ends when the `Arc` is
    /// dropped.
    readings: Option<(Receiver<Result<Texts>>, Arc<()>)>,
    good: Option<(Texts, Exceptions)>,
    pub status: SlurmStatus,
}

impl Follower {
    pub fn new(job: &ViewJob) -> Self {
        let saved_at = job.state.exceptions(&job.name);
        let saved = if job.slurm.is_empty() {
            Some(vec![])
        } else {
            exceptions::read(&saved_at, &job.slurm)
        };
        let good = saved.and_then(|texts| {
            Some((texts.clone(), Exceptions::parse(&texts, Strictness::Lenient).ok()?))
        });
        let (view, locations, options) =
            (job.name.clone(), job.slurm.clone(), job.slurm_options.clone());
        Follower {
            view,
            locations,
            options,
            saved_at,
            readings: None,
            good,
            status: SlurmStatus::default(),
        }
    }

    pub fn follows(&self, job: &ViewJob) -> bool {
        (&self.locations, &self.options) == (&job.slurm, &job.slurm_options)
    }

    /// Makes the next [`Follower::current`] read everything anew.
    pub fn refresh(&mut self) {
        self.readings = None;
    }

    /// The last good set, if there has ever been one.
    pub fn current(&mut self) -> Option<&Exceptions> {
        if self.readings.is_none() && !self.locations.is_empty() {
            let (sender, readings) = mpsc::channel();
            let (reader, refresh) =
                (SlurmReader::new(&self.locations, &self.options), self.options.refresh.0);
            let alive = Arc::new(());
            let is_wanted = Arc::downgrade(&alive);
            thread::spawn(move || {
                watch(reader, refresh, &is_wanted, |reading| _ = sender.send(reading))
            });
            if let Ok(reading) = readings.recv_timeout(FIRST_READING) {
                self.take(reading);
            }
            self.readings = Some((readings, alive));
        }
        let (texts, exceptions) = self.good.as_ref()?;
        self.status.files = texts.iter().map(|(name, _)| name.clone()).collect();
        Some(exceptions)
    }

    /// Takes in a new reading, and says whether the set or its error has changed.
    pub fn poll(&mut self) -> bool {
        let reading = self.readings.as_ref().and_then(|(readings, _)| readings.try_iter().last());
        reading.is_some_and(|reading| self.take(reading))
    }

    fn take(&mut self, reading: Result<Texts>) -> bool {
        let outcome = reading.and_then(|texts| self.adopt(texts));
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let is_new = self.status.last_error != error;
        if let Some(cause) = error.as_ref().filter(|_| is_new) {
            log::error!("view {}: SLURM rejected: {cause}; the last good set stays", self.view);
        }
        self.status.last_error = error;
        is_new || outcome.is_ok_and(|is_changed| is_changed)
    }

    fn adopt(&mut self, texts: Texts) -> Result<bool> {
        let exceptions = Exceptions::parse(&texts, self.options.strictness)?;
        if self.good.as_ref().is_some_and(|(known, _)| *known == texts) {
            return Ok(false);
        }
        // Saved before it is applied, or a restart could fall back to an older set than routers
        // have seen.
        exceptions::write(&self.saved_at, &self.locations, &texts)
            .with_context(|| format!("cannot write {}", self.saved_at.display()))?;
        exceptions
            .warnings()
            .iter()
            .for_each(|warning| log::warn!("view {}: {warning}", self.view));
        match texts.len() {
            0 => log::warn!(
                "view {}: its SLURM directories hold no *.slurm or *.json file",
                self.view
            ),
            count => log::info!("view {}: SLURM read from {count} files", self.view),
        }
        self.good = Some((texts, exceptions));
        Ok(true)
    }
}

fn watch(
    mut reader: SlurmReader,
    refresh: Duration,
    is_wanted: &Weak<()>,
    deliver: impl Fn(Result<Texts>),
) {
    let (mut seen, mut read, mut next_refresh) = (reader.revision(), None, Instant::now());
    while is_wanted.strong_count() > 0 {
        let (current, is_due) = (reader.revision(), Instant::now() >= next_refresh);
        if current == seen && (is_due || read.as_ref() != Some(&current)) {
            deliver(reader.read(is_due));
            read = Some(current.clone());
            if is_due {
                next_refresh = Instant::now() + refresh;
            }
        }
        seen = current;
        thread::sleep(STEP);
    }
}
