//! All that a route may see, and the commands by which it asks for a change.

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use slab::Slab;

use super::StatusListeners;
use super::model::{Outcome, Reload};
use crate::config::Config;
use crate::confine::Confinement;
use crate::payload::Timestamp;
use crate::server::listener::Listener;
use crate::server::pending_result::PendingResult;
use crate::server::pipeline::RunningSource;
use crate::server::running_view::{Export, RunningView};
use crate::server::sessions::Sessions;
use crate::server::stats::Lag;
use crate::server::supervisor::{self, FromAnswer, Recipient};
use crate::worker::messages::{ReloadOptions, WorkerRequest};

/// The server during one round of the loop.
pub struct ObservableState<'a> {
    pub config: &'a Config,
    pub config_file: Option<&'a Path>,
    pub sessions: &'a Sessions,
    pub sources: &'a [RunningSource],
    pub views: &'a [RunningView],
    pub listeners: &'a Slab<Listener>,
    pub status_listeners: &'a StatusListeners,
    pub lag: &'a Lag,
    pub last_reload: Option<&'a Reload>,
    pub max_sessions: usize,
    pub started: Timestamp,
    pub confinement: Option<Confinement>,
    pub is_draining: bool,
    /// Whether all that the workers were told has had its effect.
    pub is_idle: bool,
    pub has_views_worker: bool,
}

/// The server carries it out later in the same round.
pub(in crate::server) enum Command {
    Ask(Box<WorkerRequest>, Recipient),
    /// Bring the views' details up to date.
    Details,
    /// Of the view at this place.
    Export {
        view: usize,
        gzip: bool,
        result: PendingResult<Rc<Export>>,
    },
    Refresh {
        force: bool,
        begun: PendingResult<()>,
    },
    Reload(ReloadOptions, PendingResult<Outcome>),
    Drain(Option<Duration>, PendingResult<Outcome>),
    CancelDrain(PendingResult<Outcome>),
    Stop {
        flush: bool,
        outcome: PendingResult<Outcome>,
    },
    /// The session with this ID.
    Disconnect(u64),
}

/// What a route is given.
pub(super) struct Context<'a> {
    pub state: ObservableState<'a>,
    pub commands: Vec<Command>,
}

impl Context<'_> {
    /// Gives the result that the command will fill.
    pub fn order<T>(
        &mut self,
        command: impl FnOnce(PendingResult<T>) -> Command,
    ) -> PendingResult<T> {
        let result = PendingResult::new();
        self.commands.push(command(result.clone()));
        result
    }

    pub fn ask<T: FromAnswer>(&mut self, request: WorkerRequest) -> PendingResult<T> {
        self.order(|result| Command::Ask(Box::new(request), supervisor::recipient(result)))
    }
}
