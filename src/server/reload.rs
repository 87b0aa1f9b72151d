//! Reloading: a worker reads the files, and the server takes the result in one step.

use std::collections::VecDeque;

use anyhow::{anyhow, ensure};
use sd_notify::NotifyState;

use super::pending_result::PendingResult;
use super::stats::Counter;
use super::status::model::{Outcome, Reload};
use super::{Server, systemd};
use crate::config::{ConfigSource, LoadedConfig};
use crate::payload::Timestamp;
use crate::worker::messages::WorkerRequest;

pub struct Reloads {
    config_source: ConfigSource,
    /// What each waits for, and where its outcome goes.
    pending: VecDeque<(PendingResult<LoadedConfig>, PendingResult<Outcome>)>,
    pub last: Option<Reload>,
}

impl Reloads {
    pub fn new(config_source: ConfigSource) -> Self {
        Reloads { config_source, pending: VecDeque::new(), last: None }
    }
}

impl Server {
    pub(super) fn start_reload(&mut self) -> PendingResult<Outcome> {
        systemd::tell(NotifyState::Reloading);
        let sources = self.config.sources.clone();
        let request = WorkerRequest::Load {
            config_source: self.reloads.config_source.clone(),
            state: self.pipeline.state.clone(),
            sources,
        };
        let outcome = PendingResult::new();
        self.reloads.pending.push_back((self.pipeline.supervisor.ask(request), outcome.clone()));
        outcome
    }

    pub(super) fn finish_reloads(&mut self) {
        while let Some(loaded) = self.reloads.pending.front().and_then(|(loaded, _)| loaded.take())
        {
            let applied = loaded.map_err(|cause| anyhow!(cause)).and_then(|loaded| {
                ensure!(
                    loaded.config.user == self.config.user,
                    "user can change only with a restart"
                );
                self.configure(loaded)
            });
            let applied = applied.map_err(|error| format!("{error:#}; nothing was changed"));
            match &applied {
                Ok(_) => {
                    log::info!("reloaded");
                    self.pipeline.refresh(false);
                }
                Err(cause) => log::error!("reload failed: {cause}"),
            }
            Counter::Reloads { is_applied: applied.is_ok() }.bump();
            self.reloads.last =
                Some(Reload { at: Timestamp::now(), error: applied.as_ref().err().cloned() });
            self.reloads
                .pending
                .pop_front()
                .into_iter()
                .for_each(|(_, outcome)| outcome.fill(applied.clone()));
            systemd::tell(NotifyState::Ready);
        }
    }
}
