//! Reloading: a worker reads the files, and the server takes the result in one step.

use std::mem;

use anyhow::{Result, anyhow, ensure};
use sd_notify::NotifyState;

use super::Server;
use super::handover::Handover;
use super::pending_result::PendingResult;
use super::stats::Counter;
use super::status::model::{Outcome, Reload};
use super::supervisor::WithFile;
use crate::config::{ConfigSource, KeyTexts, LoadedConfig};
use crate::payload::Timestamp;
use crate::worker::messages::{ReloadJob, WorkerRequest};

/// A configuration, and its status socket if that is new.
type Reading = PendingResult<WithFile<LoadedConfig>>;

pub struct Reloads {
    pub config_source: ConfigSource,
    /// The reading that is under way, and those who asked before it began.
    running: Option<(Reading, Vec<PendingResult<Outcome>>)>,
    /// Those who have asked since.
    waiting: Vec<PendingResult<Outcome>>,
    /// See [`LoadedConfig::unsaved_keys`].
    pub unsaved_keys: KeyTexts,
    pub last: Option<Reload>,
}

impl Reloads {
    pub fn new(config_source: ConfigSource) -> Self {
        let unsaved_keys = KeyTexts::new();
        Reloads { config_source, running: None, waiting: vec![], unsaved_keys, last: None }
    }
}

impl Server {
    pub(super) fn start_reload(&mut self, outcome: PendingResult<Outcome>) {
        self.reloads.waiting.retain(PendingResult::is_shared);
        self.reloads.waiting.push(outcome);
        self.read_config();
    }

    fn read_config(&mut self) {
        if self.reloads.running.is_some() || self.reloads.waiting.is_empty() {
            return;
        }
        self.service_manager.tell(NotifyState::Reloading);
        let loaded = self.pipeline.supervisor.ask(WorkerRequest::Load(ReloadJob {
            config_source: self.reloads.config_source.clone(),
            state: self.pipeline.state.clone(),
            sources: self.config.sources.clone(),
            status_socket: self.status_listeners.unix().map(|(path, _)| path.to_owned()),
            unsaved_keys: self.reloads.unsaved_keys.clone(),
        }));
        self.reloads.running = Some((loaded, mem::take(&mut self.reloads.waiting)));
    }

    pub(super) fn finish_reload(&mut self) {
        let running = self.reloads.running.as_ref();
        let Some(answer) = running.and_then(|(loaded, _)| loaded.take()) else { return };
        let applied = answer.map_err(|cause| anyhow!(cause)).and_then(|answer| self.apply(answer));
        let applied = applied.map_err(|error| format!("{error:#}; nothing was changed"));
        match &applied {
            Ok(_) => {
                log::info!("reloaded");
                self.pipeline.refresh(false);
            }
            Err(cause) => {
                log::error!("reload failed: {cause}");
                self.drain.iter_mut().for_each(|drain| drain.is_cancelled = false);
            }
        }
        Counter::Reloads { is_applied: applied.is_ok() }.bump();
        let error = applied.as_ref().err().cloned();
        self.reloads.last = Some(Reload { at: Timestamp::now(), error });
        let outcomes = self.reloads.running.take().into_iter().flat_map(|(_, outcomes)| outcomes);
        outcomes.for_each(|outcome| outcome.fill(applied.clone()));
        self.service_manager.tell(NotifyState::Ready);
        self.read_config();
    }

    fn apply(
        &mut self,
        WithFile(loaded, status_socket): WithFile<LoadedConfig>,
    ) -> Result<Outcome> {
        let new_file = status_socket.clone().map(|socket| (loaded.config.socket(), socket));
        let attempt = || {
            ensure!(self.stop_deadline.is_none(), "the daemon is stopping");
            ensure!(
                self.drain.as_ref().is_none_or(|drain| drain.is_cancelled),
                "the daemon is draining; `vrpd drain --cancel` ends that and reloads"
            );
            ensure!(loaded.config.user == self.config.user, "user can change only with a restart");
            ensure!(
                loaded.config.reuse_port == self.config.reuse_port,
                "reuse-port can change only with a restart"
            );
            let config = Handover::encode_config(&self.reloads.config_source, &loaded)?;
            let outcome = self.configure(loaded, status_socket)?;
            self.drain = None;
            if let Err(error) = self.leave_handover(config) {
                Handover::discard();
                log::warn!("should the loop get stuck, the daemon will end: {error:#}");
            }
            Ok(outcome)
        };
        let outcome = attempt();
        if let (Err(_), Some((path, socket))) = (&outcome, new_file) {
            self.pipeline.supervisor.launcher.remove_socket(path, socket);
        }
        outcome
    }
}
