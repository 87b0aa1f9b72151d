//! Reloading: a worker reads the files, and the server takes the result in one step.

use std::path::{self, PathBuf};

use anyhow::{Result, anyhow, ensure};
use sd_notify::NotifyState;

use super::Server;
use super::handover::Handover;
use super::pending_result::PendingResult;
use super::stats::Counter;
use super::status::model::{Outcome, Reload};
use super::supervisor::WithFile;
use crate::config::{Base, ConfigSource, KeyTexts, LoadedConfig};
use crate::payload::Timestamp;
use crate::worker::messages::{ReloadJob, ReloadOptions, WorkerRequest};

/// A configuration, and its status socket if that is new.
type Reading = PendingResult<WithFile<LoadedConfig>>;

pub struct Reloads {
    pub config_source: ConfigSource,
    /// As an absolute path.
    pub config_file: Option<PathBuf>,
    /// The reading that is under way, and those who asked in the same way before it began.
    running: Option<(Reading, ReloadOptions, Vec<PendingResult<Outcome>>)>,
    /// Those who are still to be answered.
    waiting: Vec<(ReloadOptions, PendingResult<Outcome>)>,
    /// See [`LoadedConfig::unsaved_keys`].
    pub unsaved_keys: KeyTexts,
    pub last: Option<Reload>,
}

impl Reloads {
    pub fn new(config_source: ConfigSource) -> Self {
        let unsaved_keys = KeyTexts::new();
        let config_file = match &config_source.base {
            Base::File(path) => Some(path::absolute(path).unwrap_or(path.clone())),
            Base::Flags(_) => None,
        };
        Reloads {
            config_source,
            config_file,
            running: None,
            waiting: vec![],
            unsaved_keys,
            last: None,
        }
    }
}

impl Server {
    pub(super) fn start_reload(&mut self, options: ReloadOptions, outcome: PendingResult<Outcome>) {
        self.reloads.waiting.retain(|(own, outcome)| *own != options || outcome.is_shared());
        self.reloads.waiting.push((options, outcome));
        self.read_config();
    }

    fn read_config(&mut self) {
        let next = self.reloads.waiting.first().filter(|_| self.reloads.running.is_none());
        let Some(&(options, _)) = next else { return };
        if !options.is_dry_run {
            self.service_manager.tell(NotifyState::Reloading);
        }
        let sources = self.pipeline.sources.iter().map(|running| {
            (
                running.config.clone(),
                running.status.as_ref().map_or(0, |status| status.counts.total()),
            )
        });
        let sources = sources.collect();
        let loaded = self.pipeline.supervisor.ask(WorkerRequest::Load(ReloadJob {
            config_source: self.reloads.config_source.clone(),
            state: self.pipeline.state.clone(),
            sources,
            status_socket: self.status_listeners.unix().map(|(path, _)| path.to_owned()),
            unsaved_keys: self.reloads.unsaved_keys.clone(),
            options,
        }));
        let alike = self.reloads.waiting.extract_if(.., |(own, _)| *own == options);
        self.reloads.running = Some((loaded, options, alike.map(|(_, outcome)| outcome).collect()));
    }

    pub(super) fn finish_reload(&mut self) {
        let running = self.reloads.running.as_ref();
        let Some(answer) = running.and_then(|(loaded, ..)| loaded.take()) else { return };
        let Some((_, options, outcomes)) = self.reloads.running.take() else { return };
        let applied =
            answer.map_err(|cause| anyhow!(cause)).and_then(|answer| self.apply(answer, options));
        let applied = applied.map_err(|error| format!("{error:#}; nothing was changed"));
        if !options.is_dry_run {
            self.note_reload(&applied);
        }
        outcomes.iter().for_each(|outcome| outcome.fill(applied.clone()));
        self.read_config();
    }

    fn note_reload(&mut self, applied: &Result<Outcome, String>) {
        match applied {
            Ok(_) => {
                log::info!("reloaded");
                self.pipeline.refresh(false);
            }
            Err(cause) => {
                log::error!("reload failed: {cause}");
                self.drain.iter_mut().for_each(|drain| drain.is_cancelled = false);
                // StayRTR's operators send SIGHUP for this.
                if self.config.status.stayrtr {
                    self.pipeline.refresh(false);
                }
            }
        }
        Counter::Reloads { is_applied: applied.is_ok() }.bump();
        let error = applied.as_ref().err().cloned();
        self.reloads.last = Some(Reload { at: Timestamp::now(), error });
        self.service_manager.tell(NotifyState::Ready);
    }

    fn apply(
        &mut self,
        WithFile(loaded, status_socket): WithFile<LoadedConfig>,
        options: ReloadOptions,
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
            let outcome = self.configure(loaded, status_socket, Some(options))?;
            if options.is_dry_run {
                return Ok(outcome);
            }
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
