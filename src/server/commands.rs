//! What the status socket is shown of the server, and carrying out what it asks for.

use std::time::Instant;

use super::Server;
use super::status::model::Outcome;
use super::status::{Command, ObservableState};
use crate::worker::messages::ReloadOptions;

impl Server {
    pub(super) fn observe(&self) -> ObservableState<'_> {
        ObservableState {
            config: &self.config,
            config_file: self.reloads.config_file.as_deref(),
            sessions: &self.sessions,
            sources: &self.pipeline.sources,
            views: &self.pipeline.views,
            listeners: &self.listeners,
            status_listeners: &self.status_listeners,
            lag: &self.lag,
            last_reload: self.reloads.last.as_ref(),
            max_sessions: self.limits.sessions,
            started: self.started,
            confinement: self.confinement,
            is_draining: self.drain.is_some(),
            is_idle: self.pipeline.is_idle(),
            has_views_worker: self.pipeline.has_views_worker(),
        }
    }

    pub(super) fn obey(&mut self, command: Command, now: Instant) {
        let done = |text| Ok(Outcome { done: vec![text], ..Outcome::default() });
        match command {
            Command::Ask(request, recipient) => self.pipeline.supervisor.send(*request, recipient),
            Command::Details => self.pipeline.request_details(now),
            Command::Export { view, gzip, result } => {
                self.pipeline.views[view].export(gzip, result, &mut self.pipeline.supervisor)
            }
            Command::Refresh { force, begun } => {
                self.pipeline.refresh(force);
                begun.fill(Ok(()));
            }
            Command::Reload(options, outcome) => self.start_reload(options, outcome),
            Command::CancelDrain(outcome) => {
                self.drain.iter_mut().for_each(|drain| drain.is_cancelled = true);
                self.start_reload(ReloadOptions::default(), outcome);
            }
            Command::Drain(over, outcome) => outcome.fill(done(self.begin_drain(over))),
            Command::Stop { flush, outcome } => outcome.fill(done(self.begin_stop(flush))),
            Command::Disconnect(id) => {
                let reason = || "at the operator's request".into();
                self.sessions.end_where(|session| (session.id == id).then(reason));
            }
        }
    }
}
