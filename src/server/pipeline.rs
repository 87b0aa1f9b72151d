//! The way from sources to generations: which workers there are, and what each is told of the
//! others.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use mio::Registry;

use super::served_view::ServedView;
use super::supervisor::{Supervisor, WorkerEvent};
use crate::config::{Config, Source, View};
use crate::store::StateDir;
use crate::store::generation::{Mapped, Metadata, Retention};
use crate::worker::messages::{
    Command, Input, Report, SourceJob, SourceStatus, ViewJob, ViewRef, ViewStatus,
};

pub struct FollowedSource {
    pub config: Source,
    pub status: SourceStatus,
    worker: usize,
}

pub struct BuiltView {
    pub served_view: Rc<ServedView>,
    pub status: ViewStatus,
    pub config: View,
    /// A generation that could not be opened, for want of descriptors or memory. It is tried again
    /// until it can.
    unopened: Option<Metadata>,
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
    pub fn served_views(&self, config: &Config) -> BTreeMap<String, Rc<ServedView>> {
        let running = |name: &str| {
            self.views
                .iter()
                .find(|view| view.served_view.name == name)
                .map(|view| view.served_view.clone())
        };
        let served_view = |view: View| {
            (view.name.clone(), running(&view.name).unwrap_or_else(|| ServedView::new(&view.name)))
        };
        config.all_views().into_iter().map(served_view).collect()
    }

    /// Starts and ends workers to match `config`, leaving alone those whose job is the same.
    pub fn configure(&mut self, config: &Config, served_views: &BTreeMap<String, Rc<ServedView>>) {
        self.supervisor.timeout = config.limits.worker_timeout.0;
        let mut old = std::mem::take(&mut self.sources);
        for source in &config.sources {
            let job = SourceJob {
                state: self.state.clone(),
                source: source.clone(),
                limits: config.limits.of_input(),
            };
            let job = Command::Follow(Box::new(job));
            let same =
                old.iter().position(|followed| self.supervisor.has_job(followed.worker, &job));
            self.sources.push(same.map(|at| old.swap_remove(at)).unwrap_or_else(|| {
                FollowedSource {
                    config: source.clone(),
                    status: SourceStatus::default(),
                    worker: self.supervisor.spawn(format!("source {}", source.name), job),
                }
            }));
        }
        old.into_iter().for_each(|followed| self.supervisor.stop(followed.worker));

        let mut old = std::mem::take(&mut self.views);
        for view in config.all_views() {
            let (worker, unopened, status) = match old
                .iter()
                .position(|built| built.served_view.name == view.name)
            {
                Some(at) => (old[at].worker, old[at].unopened.take(), old.swap_remove(at).status),
                None => {
                    let job = self.view_job(config, &view);
                    (
                        self.supervisor.spawn(format!("view {}", view.name), job),
                        None,
                        ViewStatus::default(),
                    )
                }
            };
            self.views.push(BuiltView {
                served_view: served_views[&view.name].clone(),
                status,
                config: view,
                unopened,
                worker,
            });
        }
        old.into_iter().for_each(|built| self.supervisor.stop(built.worker));
        self.update_view_jobs(config);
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
                upstream_expiry: status.and_then(|status| Some(status.upstream?.upstream_expiry())),
            }
        };
        Command::Build(Box::new(ViewJob {
            state: self.state.clone(),
            name: view.name.clone(),
            slurm: view.slurm.clone(),
            slurm_options: config.slurm_options.clone(),
            marks_irr: view.marks_irr,
            inputs: config.sources_of(view).into_iter().map(input).collect(),
            retention: Retention {
                age: config.rtr.history.0,
                bytes: config.rtr.history_size.0 as usize,
            },
        }))
    }

    fn update_view_jobs(&mut self, config: &Config) {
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
        let (name, slurm) = (view.served_view.name.clone(), view.config.slurm.clone());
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
        self.sources
            .iter()
            .map(|source| source.worker)
            .chain(self.views.iter().map(|view| view.worker))
    }

    /// Hears the workers, and gives the feeds whose sessions have something new to do.
    pub fn run(
        &mut self,
        config: &Config,
        registry: &Registry,
        now: Instant,
    ) -> Vec<Rc<ServedView>> {
        let mut changed = Vec::new();
        for (worker, news) in self.supervisor.run(registry, now) {
            if let Some(source) = self.sources.iter_mut().find(|source| source.worker == worker) {
                match news {
                    WorkerEvent::Report(Report::Source(status)) => source.status = *status,
                    WorkerEvent::Died(cause) => {
                        source.status.last_error = Some(cause);
                        source.status.is_tried = true;
                        source
                            .status
                            .upstream
                            .iter_mut()
                            .for_each(|upstream| upstream.is_connected = false);
                    }
                    WorkerEvent::Report(_) => continue,
                }
                self.update_view_jobs(config);
            } else if let Some(view) = self.views.iter_mut().find(|view| view.worker == worker) {
                let is_changed = match news {
                    WorkerEvent::Report(Report::Generation(metadata)) => {
                        view.adopt(&self.state, *metadata)
                    }
                    WorkerEvent::Report(Report::View(status, metadata)) => {
                        view.status = *status;
                        let is_new =
                            metadata.is_some_and(|metadata| view.adopt(&self.state, *metadata));
                        is_new || (view.status.is_settled && view.served_view.settle())
                    }
                    WorkerEvent::Died(cause) => {
                        view.status.last_error = Some(cause);
                        false
                    }
                    WorkerEvent::Report(_) => false,
                };
                changed.extend(is_changed.then(|| view.served_view.clone()));
            }
        }
        for view in &mut self.views {
            if view.unopened.clone().is_some_and(|metadata| view.adopt(&self.state, metadata)) {
                changed.push(view.served_view.clone());
            }
        }
        changed
    }
}

impl BuiltView {
    fn adopt(&mut self, state: &StateDir, metadata: Metadata) -> bool {
        let earlier = self.unopened.take();
        let (name, current) = (&self.served_view.name, self.served_view.current());
        if current.is_some_and(|current| current.metadata == metadata && current.is_intact()) {
            return false;
        }
        let Metadata { serial, counts, has_table, .. } = metadata;
        let step = metadata.deltas.first().filter(|delta| delta.from.next() == serial);
        let step = step.map_or(String::new(), |step| {
            format!(" (+{} -{})", step.announcements, step.withdrawals)
        });
        match Mapped::open(&state.generation(name), metadata.clone()) {
            Ok(Some(generation)) => self.served_view.publish(generation),
            Ok(None) => return false,
            Err(error) => {
                if earlier.as_ref() != Some(&metadata) {
                    log::error!("view {name}: cannot open serial {serial}: {error}");
                }
                self.unopened = Some(metadata);
                return false;
            }
        }
        if has_table {
            log::info!("view {name}: serving serial {serial}{step}: {counts}");
        } else {
            log::error!(
                "view {name}: serial {serial} withdraws all records; new routers get No Data \
                 Available"
            );
        }
        true
    }
}
