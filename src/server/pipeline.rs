//! The way from sources to views: which workers there are, and what each is told of the others.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::Registry;

use super::large_file::{self, LargeFile};
use super::launcher::Launcher;
use super::running_view::RunningView;
use super::served_view::{BlobKey, Encoded, ServedView};
use super::supervisor::{Supervisor, WorkerEvent, WorkerId};
use crate::config::{Config, Limits, Source, View};
use crate::payload::validation::Validation;
use crate::store::StateDir;
use crate::view::{Attempt, Settings, SourceSettings, SourceStatus};
use crate::worker::messages::{
    Command, Report, SharedReport, SourceJob, VIEWS, ViewsJob, ViewsReport, ViewsUpdate, WatchJob,
    source_label,
};
use crate::worker::policy;

/// How long a source's worker is kept from starting while the stored state is read. An upstream
/// cache needs that state to resume, and the others would compete with it for the processor.
const RESTORE_PATIENCE: Duration = Duration::from_secs(5);

/// One source in the server.
pub struct RunningSource {
    pub config: Source,
    /// Absent until the views' worker has told of it.
    pub status: Option<SourceStatus>,
    pub validation: Option<Validation>,
    limits: Limits,
    is_replicated: bool,
    /// Its last report, with the newest data that any report has had.
    latest: SharedReport,
    worker: WorkerId,
}

/// All sources and views, and their workers.
pub struct Pipeline {
    pub supervisor: Supervisor,
    pub sources: Vec<RunningSource>,
    pub views: Vec<RunningView>,
    pub state: StateDir,
    views_worker: WorkerId,
    job: Option<ViewsJob>,
    /// What the views' worker is told once it has caught up. A newer report replaces an older one,
    /// so nothing piles up.
    untold: ViewsUpdate,
    is_reading_slurm: bool,
}

/// Something that the sessions of a view must hear of.
pub enum ViewEvent {
    /// There is a new serial, or the wait for a first one is over.
    Changed(Rc<ServedView>),
    Encoded(Rc<ServedView>, BlobKey, Encoded),
}

impl Pipeline {
    pub fn new(state: StateDir, launcher: Launcher) -> Self {
        let mut supervisor = Supervisor::new(launcher);
        Pipeline {
            views_worker: supervisor.spawn(VIEWS.into(), Instant::now()),
            supervisor,
            sources: vec![],
            views: vec![],
            state,
            job: None,
            untold: ViewsUpdate::default(),
            is_reading_slurm: false,
        }
    }

    /// Each view of `config`: the running one where there is one.
    pub fn served_views(&self, config: &Config) -> BTreeMap<String, Rc<ServedView>> {
        let served = |name: &str| match self.views.iter().find(|view| view.name() == name) {
            Some(running) => running.served.clone(),
            None => ServedView::new(name),
        };
        config.all_views().into_iter().map(|view| (view.name.clone(), served(&view.name))).collect()
    }

    /// Starts and ends workers to match `config`, leaving alone those whose job is the same.
    pub fn configure(&mut self, config: &Config, served_views: &BTreeMap<String, Rc<ServedView>>) {
        self.supervisor.timeout = config.limits.worker_timeout.0;
        self.configure_sources(config);
        let mut old = std::mem::take(&mut self.views);
        let views = config.all_views();
        for view in &views {
            let running = old.extract_if(.., |running| running.name() == view.name).next();
            self.views.push(
                running.unwrap_or_else(|| RunningView::new(served_views[&view.name].clone())),
            );
        }
        let watch = |view: &View| {
            let job = WatchJob { path: view.watch.clone()?, warning: view.watch_expiry.0 };
            Some((view.name.clone(), job))
        };
        let watches: BTreeMap<_, _> = views.iter().filter_map(watch).collect();
        for view in self.views.iter_mut().filter(|view| !watches.contains_key(view.name())) {
            view.watch = None;
        }
        self.job = Some(ViewsJob {
            state: self.state.clone(),
            settings: Settings::of(config),
            watches,
            slurm: views.into_iter().map(|view| (view.name, view.slurm)).collect(),
            slurm_options: config.slurm_options.clone(),
        });
        self.repeat_all();
    }

    fn configure_sources(&mut self, config: &Config) {
        let limits = config.limits.of_input();
        let mut old = std::mem::take(&mut self.sources);
        for source in &config.sources {
            let is_replicated = config.replicas_of(source).next().is_some();
            let is_same = |old: &mut RunningSource| {
                old.config == *source && old.limits == limits && old.is_replicated == is_replicated
            };
            let running = old.extract_if(.., is_same).next();
            self.sources.push(running.unwrap_or_else(|| {
                RunningSource {
                    config: source.clone(),
                    status: None,
                    validation: None,
                    limits: limits.clone(),
                    is_replicated,
                    latest: SharedReport::default(),
                    worker: self
                        .supervisor
                        .spawn(source_label(&source.name), Instant::now() + RESTORE_PATIENCE),
                }
            }));
        }
        old.into_iter().for_each(|source| self.supervisor.stop(source.worker));
    }

    /// Tells the views' worker everything, as it needs after a reload and when it starts.
    fn repeat_all(&mut self) {
        let reports =
            self.sources.iter().map(|source| (source.config.name.clone(), source.latest.clone()));
        self.untold.sources = reports.collect();
        self.untold.job = self.job.clone();
    }

    pub fn refresh(&mut self, force: bool) {
        for source in &self.sources {
            let is_told = self.supervisor.tell(source.worker, &Command::Refresh { force });
            if force && !is_told {
                self.untold.forced.insert(source.config.name.clone());
            }
        }
        self.untold.rereads_slurm = true;
        self.untold.forces_slurm |= force;
    }

    /// Whether all that the workers were told has had its effect on the views.
    pub fn is_idle(&self) -> bool {
        let is_down = !self.has_views_worker();
        let is_told = is_down || (self.untold.is_empty() && !self.is_reading_slurm);
        let mut workers =
            self.sources.iter().map(|source| source.worker).chain([self.views_worker]);
        is_told && workers.all(|worker| self.supervisor.is_idle(worker))
    }

    pub fn next_work(&self, now: Instant) -> Option<Instant> {
        let is_up = self.has_views_worker();
        let retries = self.views.iter().filter(|_| is_up).filter_map(RunningView::next_work);
        retries.chain(self.supervisor.next_work(now)).min()
    }

    pub fn has_views_worker(&self) -> bool {
        self.supervisor.is_running(self.views_worker)
    }

    pub fn request_details(&mut self, now: Instant) {
        for view in self.views.iter_mut().filter(|view| view.needs_details(now)) {
            view.request_details(&mut self.supervisor, now);
        }
    }

    /// Hears the workers.
    pub fn receive(&mut self, registry: &Registry, now: Instant) -> Vec<ViewEvent> {
        let mut events = Vec::new();
        for (worker, event) in self.supervisor.run(registry, now) {
            if worker == self.views_worker {
                self.hear_views_worker(event, now, &mut events);
            } else if let Some(place) =
                self.sources.iter().position(|source| source.worker == worker)
            {
                self.hear_source(place, event);
            }
        }
        for view in &mut self.views {
            let blobs = view.collect(now).into_iter();
            events.extend(
                blobs.map(|(key, blob)| ViewEvent::Encoded(view.served.clone(), key, blob)),
            );
        }
        events
    }

    /// Tells the views' worker what has come up.
    pub fn send(&mut self, now: Instant) {
        let worker = self.views_worker;
        let dropped = large_file::take_dropped();
        if !self.supervisor.is_running(worker) {
            return;
        }
        if !self.untold.is_empty() && self.supervisor.is_idle(worker) {
            let grants = self.untold.job.as_ref().and_then(policy::grants_of_views);
            match grants.map(|grants| self.supervisor.launcher.start_opener(grants)).transpose() {
                Ok(opener) => {
                    let update = ViewsUpdate { opener, ..std::mem::take(&mut self.untold) };
                    self.supervisor.tell(worker, &Command::Update(Box::new(update)));
                }
                Err(error) => log::error!("cannot start an opener for the views: {error}"),
            }
        }
        self.views.iter_mut().for_each(|view| view.request_blobs(&mut self.supervisor, now));
        if !dropped.is_empty() {
            self.supervisor.tell(worker, &Command::Close(dropped));
        }
    }

    fn hear_source(&mut self, place: usize, event: WorkerEvent) {
        let source = &mut self.sources[place];
        let name = source.config.name.clone();
        let mut new = match event {
            WorkerEvent::Started => {
                let grants = policy::grants_of_source(&source.config);
                let opener = match self.supervisor.launcher.start_opener(grants) {
                    Ok(opener) => opener,
                    Err(error) => return self.supervisor.give_up(source.worker, &error),
                };
                let is_upstream = source.config.from.is_upstream();
                let job = SourceJob {
                    state: self.state.clone(),
                    source: source.config.clone(),
                    limits: source.limits.clone(),
                    last: if is_upstream { source.latest.clone() } else { SharedReport::default() },
                    is_replicated: source.is_replicated,
                    opener,
                };
                self.supervisor.tell(source.worker, &Command::Follow(Box::new(job)));
                return;
            }
            WorkerEvent::Report(Report::Force) => {
                self.untold.forced.insert(name);
                return;
            }
            WorkerEvent::Report(Report::Source(update)) => {
                source.validation = update.validation;
                update.report
            }
            WorkerEvent::Report(_) => return,
            WorkerEvent::Died(cause) => SharedReport::failed(cause),
        };
        if new.layers.is_none() {
            new.report.data = source.latest.report.data.take();
            new.layers = source.latest.layers.take();
        }
        let replaced = std::mem::replace(&mut source.latest, new.clone());
        // The base may be the last copy of a table.
        drop(replaced.layers.map(|[base, _]| LargeFile::from(base)));
        self.untold.sources.insert(name, new);
    }

    fn hear_views_worker(&mut self, event: WorkerEvent, now: Instant, events: &mut Vec<ViewEvent>) {
        match event {
            WorkerEvent::Started => {
                self.repeat_all();
                self.send(now);
            }
            WorkerEvent::Report(Report::Views(report)) => self.hear_views(*report, now, events),
            WorkerEvent::Report(Report::Watch(name, status)) => {
                let is_watched =
                    self.job.as_ref().is_some_and(|job| job.watches.contains_key(&name));
                if let Some(view) = self.views.iter_mut().find(|view| view.name() == name) {
                    view.watch = is_watched.then_some(status);
                }
            }
            WorkerEvent::Report(Report::Restored(mut restored)) => {
                for source in &mut self.sources {
                    // Another reload may have come since the worker was told.
                    let settings = SourceSettings::of(&source.config);
                    let stored = restored.extract_if(.., |(own, _)| *own == settings).next();
                    if let Some((_, stored)) = stored.filter(|_| source.latest.layers.is_none()) {
                        source.latest.report.data = stored.report.data;
                        source.latest.layers = stored.layers;
                    }
                    self.supervisor.start_early(source.worker, now);
                }
            }
            WorkerEvent::Report(_) => {}
            WorkerEvent::Died(cause) => {
                for view in &mut self.views {
                    if view.lose_worker(&cause, now) {
                        events.push(ViewEvent::Changed(view.served.clone()));
                    }
                }
            }
        }
    }

    fn hear_views(&mut self, report: ViewsReport, now: Instant, events: &mut Vec<ViewEvent>) {
        self.is_reading_slurm = report.is_reading_slurm;
        for status in report.sources {
            if let Some(source) = self.sources.iter_mut().find(|own| own.config.name == status.name)
            {
                source.status = Some(status);
            }
        }
        for report in report.views {
            if let Some(view) = self.views.iter_mut().find(|view| view.name() == report.name)
                && view.hear(report, now)
            {
                events.push(ViewEvent::Changed(view.served.clone()));
            }
        }
    }
}

impl RunningSource {
    /// Why its last attempt failed, for as long as there is no status.
    pub fn failure(&self) -> Option<String> {
        match &self.latest.report.attempt {
            Attempt::Failed(cause) => Some(cause.clone()),
            _ => None,
        }
    }
}
