//! The way from sources to generations: which workers there are, and what each is told of the others.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use mio::Registry;

use super::feed::Feed;
use super::supervisor::{News, Supervisor};
use crate::config::{Config, Source, View};
use crate::store::StateDir;
use crate::store::generation::{Manifest, Mapped, Retention};
use crate::worker::messages::{
    Command, Input, Report, SourceJob, SourceStatus, ViewJob, ViewRef, ViewStatus,
};

pub struct FollowedSource {
    pub config: Source,
    pub status: SourceStatus,
    worker: usize,
}

pub struct BuiltView {
    pub feed: Rc<Feed>,
    pub status: ViewStatus,
    pub config: View,
    /// A generation that could not be opened, for want of descriptors or memory. It is tried again until it can.
    unopened: Option<Manifest>,
    worker: usize,
}

pub struct Pipeline {
    pub supervisor: Supervisor,
    pub sources: Vec<FollowedSource>,
    pub views: Vec<BuiltView>,
    pub state: StateDir,
}

impl Pipeline {
    pub fn new(state: StateDir) -> Self {
        Pipeline { supervisor: Supervisor::default(), sources: vec![], views: vec![], state }
    }

    /// A feed for each view of `config`: the running one where there is one.
    pub fn feeds(&self, config: &Config) -> BTreeMap<String, Rc<Feed>> {
        let running =
            |name: &str| self.views.iter().find(|view| view.feed.name == name).map(|view| view.feed.clone());
        let feed =
            |view: View| (view.name.clone(), running(&view.name).unwrap_or_else(|| Feed::new(&view.name)));
        config.all_views().into_iter().map(feed).collect()
    }

    /// Starts and ends workers to match `config`, leaving alone those whose job is the same.
    pub fn configure(&mut self, config: &Config, feeds: &BTreeMap<String, Rc<Feed>>) {
        self.supervisor.timeout = config.limits.worker_timeout.0;
        let mut old = std::mem::take(&mut self.sources);
        for source in &config.sources {
            let job = SourceJob {
                state: self.state.clone(),
                source: source.clone(),
                limits: config.limits.of_input(),
            };
            let job = Command::Follow(Box::new(job));
            let same = old.iter().position(|followed| self.supervisor.has_job(followed.worker, &job));
            self.sources.push(same.map(|at| old.swap_remove(at)).unwrap_or_else(|| FollowedSource {
                config: source.clone(),
                status: SourceStatus::default(),
                worker: self.supervisor.hire(format!("source {}", source.name), job),
            }));
        }
        old.into_iter().for_each(|followed| self.supervisor.dismiss(followed.worker));

        let mut old = std::mem::take(&mut self.views);
        for view in config.all_views() {
            let (worker, unopened, status) = match old.iter().position(|built| built.feed.name == view.name) {
                Some(at) => (old[at].worker, old[at].unopened.take(), old.swap_remove(at).status),
                None => {
                    let job = self.view_job(config, &view);
                    (self.supervisor.hire(format!("view {}", view.name), job), None, ViewStatus::default())
                }
            };
            self.views.push(BuiltView {
                feed: feeds[&view.name].clone(),
                status,
                config: view,
                unopened,
                worker,
            });
        }
        old.into_iter().for_each(|built| self.supervisor.dismiss(built.worker));
        self.brief_views(config);
    }

    fn view_job(&self, config: &Config, view: &View) -> Command {
        let input = |source: Source| {
            let followed = self.sources.iter().find(|followed| followed.config.name == source.name);
            let status = followed.map(|followed| &followed.status);
            let origin = status.and_then(|status| Some(status.snapshot.as_ref()?.origin.clone()));
            Input {
                source,
                is_tried: status.is_some_and(|status| status.is_tried),
                origin,
                tenure: status.and_then(|status| Some(status.upstream?.tenure())),
            }
        };
        Command::Build(Box::new(ViewJob {
            state: self.state.clone(),
            name: view.name.clone(),
            slurm: view.slurm.clone(),
            slurm_options: config.slurm_options.clone(),
            marks_irr: view.marks_irr,
            inputs: config.sources_of(view).into_iter().map(input).collect(),
            retention: Retention { age: config.rtr.history.0, bytes: config.rtr.history_size.0 as usize },
        }))
    }

    fn brief_views(&mut self, config: &Config) {
        for at in 0..self.views.len() {
            let job = self.view_job(config, &self.views[at].config);
            self.supervisor.reassign(self.views[at].worker, job);
        }
    }

    pub fn reference(&self, view: &BuiltView) -> ViewRef {
        let sources = self
            .sources
            .iter()
            .map(|source| &source.config)
            .filter(|source| view.status.in_use.contains(&source.name));
        let (name, slurm) = (view.feed.name.clone(), view.config.slurm.clone());
        ViewRef { state: self.state.clone(), name, sources: sources.cloned().collect(), slurm }
    }

    pub fn refresh(&mut self, force: bool) {
        for worker in self.workers().collect::<Vec<_>>() {
            self.supervisor.tell(worker, &Command::Refresh { force });
        }
    }

    /// Whether all that the workers were told has had its effect on the feeds.
    pub fn is_idle(&self) -> bool {
        self.workers().all(|worker| self.supervisor.is_idle(worker))
    }

    fn workers(&self) -> impl Iterator<Item = usize> {
        self.sources.iter().map(|source| source.worker).chain(self.views.iter().map(|view| view.worker))
    }

    /// Hears the workers, and gives the feeds whose sessions have something new to do.
    pub fn run(&mut self, config: &Config, registry: &Registry, now: Instant) -> Vec<Rc<Feed>> {
        let mut changed = Vec::new();
        for (worker, news) in self.supervisor.run(registry, now) {
            if let Some(source) = self.sources.iter_mut().find(|source| source.worker == worker) {
                match news {
                    News::Report(Report::Source(status)) => source.status = *status,
                    News::Died(cause) => {
                        (source.status.last_error, source.status.is_tried) = (Some(cause), true);
                        source.status.upstream.iter_mut().for_each(|upstream| upstream.is_connected = false);
                    }
                    News::Report(_) => continue,
                }
                self.brief_views(config);
            } else if let Some(view) = self.views.iter_mut().find(|view| view.worker == worker) {
                let is_changed = match news {
                    News::Report(Report::Generation(manifest)) => view.adopt(&self.state, *manifest),
                    News::Report(Report::View(status, manifest)) => {
                        view.status = *status;
                        let is_new = manifest.is_some_and(|manifest| view.adopt(&self.state, *manifest));
                        is_new || (view.status.is_settled && view.feed.settle())
                    }
                    News::Died(cause) => {
                        view.status.last_error = Some(cause);
                        false
                    }
                    News::Report(_) => false,
                };
                changed.extend(is_changed.then(|| view.feed.clone()));
            }
        }
        for view in &mut self.views {
            if view.unopened.clone().is_some_and(|manifest| view.adopt(&self.state, manifest)) {
                changed.push(view.feed.clone());
            }
        }
        changed
    }
}

impl BuiltView {
    fn adopt(&mut self, state: &StateDir, manifest: Manifest) -> bool {
        let earlier = self.unopened.take();
        let (name, current) = (&self.feed.name, self.feed.current());
        if current.is_some_and(|current| current.manifest == manifest && current.is_intact()) {
            return false;
        }
        let Manifest { serial, counts, has_table, .. } = manifest;
        let step = manifest.deltas.first().filter(|delta| delta.from.next() == serial);
        let step =
            step.map_or(String::new(), |step| format!(" (+{} -{})", step.announcements, step.withdrawals));
        match Mapped::open(&state.generation(name), manifest.clone()) {
            Ok(Some(generation)) => self.feed.publish(generation),
            Ok(None) => return false,
            Err(error) => {
                if earlier.as_ref() != Some(&manifest) {
                    log::error!("view {name}: cannot open serial {serial}: {error}");
                }
                self.unopened = Some(manifest);
                return false;
            }
        }
        if has_table {
            log::info!("view {name}: serving serial {serial}{step}: {counts}");
        } else {
            log::error!(
                "view {name}: serial {serial} withdraws all records; new routers get No Data Available"
            );
        }
        true
    }
}
