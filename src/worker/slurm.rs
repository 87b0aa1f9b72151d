//! Following a view's SLURM locations, each kind on a thread of its own so that none waits for
//! another.

use std::cell::LazyCell;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Result, bail};

use crate::config::{Config, Location, SlurmOptions};
use crate::payload::Now;
use crate::source::slurm::{self, SlurmUrl, SlurmWatch};
use crate::store::{StateDir, journal};
use crate::sys;
use crate::view::{Settings, SlurmOutcome, SlurmReadings, SlurmSet, Texts, ViewSettings};

const FIRST_RETRY: Duration = Duration::from_secs(1);

/// What a location gave, after its place among the view's.
type Reading = (usize, Result<Texts, String>);

/// The threads that read one view's SLURM. They end when this is dropped.
pub struct SlurmFollower {
    _stops: Vec<Sender<()>>,
}

/// Joins the threads' readings, and passes on what they come to.
struct Collector<F> {
    readings: Mutex<SlurmReadings>,
    deliver: F,
}

impl SlurmFollower {
    /// `deliver` gets each outcome, and whether every location has been read by now.
    pub fn start(
        locations: &[Location],
        options: &SlurmOptions,
        good: Option<Arc<SlurmSet>>,
        deliver: impl Fn(SlurmOutcome, bool) + Send + Sync + 'static,
    ) -> SlurmFollower {
        let readings = Mutex::new(readings(locations, options, good));
        let collector = Arc::new(Collector { readings, deliver });
        let refresh = options.refresh.0;
        let mut stops = Vec::new();
        let mut stopper = || {
            let (stop, stopped) = mpsc::channel();
            stops.push(stop);
            (collector.clone(), stopped)
        };
        let mut paths = Vec::new();
        for (place, location) in locations.iter().enumerate() {
            paths.extend(location.path().map(|path| (place, path.to_owned())));
            if let Some(url) = location.url().map(|url| SlurmUrl::new(url, options)) {
                let (collector, stopped) = stopper();
                sys::spawn_thread(move || collector.poll(place, url, refresh, &stopped));
            }
        }
        if !paths.is_empty() {
            let (collector, stopped) = stopper();
            sys::spawn_thread(move || collector.watch(&paths, refresh, &stopped));
        }
        SlurmFollower { _stops: stops }
    }
}

impl<F: Fn(SlurmOutcome, bool)> Collector<F> {
    fn poll(&self, place: usize, mut url: SlurmUrl, refresh: Duration, stopped: &Receiver<()>) {
        let mut last = Vec::new();
        let mut retry = FIRST_RETRY;
        loop {
            let texts = url.read().map_err(describe);
            let pause = if texts.is_ok() { refresh } else { retry.min(refresh) };
            retry = if texts.is_ok() { FIRST_RETRY } else { 2 * pause };
            self.take(vec![(place, texts)], &mut last);
            if stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    }

    /// All local files are read together, so that a rule can move from one to another.
    fn watch(
        &self,
        paths: &[(usize, std::path::PathBuf)],
        refresh: Duration,
        stopped: &Receiver<()>,
    ) {
        let mut watch = SlurmWatch::new(paths.iter().map(|(_, path)| path.clone()).collect());
        let is_wanted = || stopped.try_recv() == Err(TryRecvError::Empty);
        let mut last = Vec::new();
        while is_wanted() {
            let read = paths
                .iter()
                .map(|(place, path)| (*place, slurm::read_path(path).map_err(describe)));
            self.take(read.collect(), &mut last);
            watch.wait(refresh, is_wanted);
        }
    }

    fn take(&self, new: Vec<Reading>, last: &mut Vec<Reading>) {
        if new == *last {
            return;
        }
        last.clone_from(&new);
        let mut readings = self.readings.lock().unwrap_or_else(PoisonError::into_inner);
        new.into_iter().for_each(|(place, result)| readings.record(place, result));
        if let Some(outcome) = readings.outcome() {
            (self.deliver)(outcome, readings.is_complete());
        }
    }
}

fn readings(
    locations: &[Location],
    options: &SlurmOptions,
    good: Option<Arc<SlurmSet>>,
) -> SlurmReadings {
    let described = locations.iter().map(|at| (ViewSettings::slurm_key(at), at.url().is_some()));
    SlurmReadings::new(described, options.strictness, good)
}

fn describe(error: anyhow::Error) -> String {
    format!("{error:#}")
}

/// When a configuration is about to be used.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// A set that was stored may stand in for files that are bad.
    Start,
    Reload,
}

/// Fails unless each view will have a good set. A URL whose last good text is stored is not asked:
/// a web server that is down must not stand in the way of a start, or of revoking a key.
pub fn require(config: &Config, occasion: Occasion) -> Result<()> {
    let settings = Settings::of(config);
    let dir = StateDir::new(&config.state_dir());
    let state = LazyCell::new(|| journal::peek(&dir, &settings, Now::read()));
    let options = &config.slurm_options;
    for (view, keys) in config.all_views().iter().zip(&settings.views) {
        let stored = || state.views.get(&view.name)?.slurm.clone();
        let has_url = view.slurm.iter().any(|location| location.url().is_some());
        let good = has_url.then(stored).flatten();
        let mut readings = readings(&view.slurm, options, good.clone());
        for (place, (location, key)) in view.slurm.iter().zip(&keys.slurm).enumerate() {
            let is_stored = good.as_ref().is_some_and(|set| set.texts_of(key).is_some());
            if location.url().is_none() || !is_stored {
                readings.record(place, slurm::read(location, options).map_err(describe));
            }
        }
        let Some(SlurmOutcome { set: None, error: Some(error) }) = readings.outcome() else {
            continue;
        };
        if occasion == Occasion::Reload || !stored().is_some_and(|set| set.is_from(&keys.slurm)) {
            bail!("SLURM of view {}: {error}", view.name);
        }
    }
    Ok(())
}
