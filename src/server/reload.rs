//! Reloading: a worker reads the files, and the server takes the result in one step.

use std::collections::VecDeque;

use anyhow::{anyhow, ensure};
use sd_notify::NotifyState;

use super::stats::Counter;
use super::status::model::{Outcome, Reload};
use super::ticket::Ticket;
use super::{Server, systemd};
use crate::config::{Recipe, Setup};
use crate::payload::Timestamp;
use crate::worker::messages::Errand;

pub struct Reloads {
    recipe: Recipe,
    /// What each waits for, and where its outcome goes.
    pending: VecDeque<(Ticket<Setup>, Ticket<Outcome>)>,
    pub last: Option<Reload>,
}

impl Reloads {
    pub fn new(recipe: Recipe) -> Self {
        Reloads { recipe, pending: VecDeque::new(), last: None }
    }
}

impl Server {
    pub(super) fn start_reload(&mut self) -> Ticket<Outcome> {
        systemd::tell(NotifyState::Reloading);
        let sources = self.config.sources.iter().map(|source| source.name.clone()).collect();
        let errand =
            Errand::Load { recipe: self.reloads.recipe.clone(), state: self.pipeline.state.clone(), sources };
        let outcome = Ticket::new();
        self.reloads.pending.push_back((self.pipeline.supervisor.ask(errand), outcome.clone()));
        outcome
    }

    pub(super) fn finish_reloads(&mut self) {
        while let Some(loaded) = self.reloads.pending.front().and_then(|(setup, _)| setup.take()) {
            let applied = loaded.map_err(|cause| anyhow!(cause)).and_then(|setup| {
                ensure!(setup.config.user == self.config.user, "user can change only with a restart");
                self.configure(setup)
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
            self.reloads.last = Some(Reload { at: Timestamp::now(), error: applied.as_ref().err().cloned() });
            self.reloads
                .pending
                .pop_front()
                .into_iter()
                .for_each(|(_, outcome)| outcome.fill(applied.clone()));
            systemd::tell(NotifyState::Ready);
        }
    }
}
