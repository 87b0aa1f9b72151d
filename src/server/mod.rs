//! The server process: one thread, one poll, and nothing that blocks.

mod access;
mod blob;
mod child;
mod commands;
mod configure;
mod connections;
mod descriptors;
mod drain;
mod handover;
mod large_file;
mod launcher;
mod listener;
mod log_relay;
mod outbox;
mod pending_result;
mod pipeline;
mod ports;
mod preview;
mod privileges;
mod reload;
mod router_records;
mod running_view;
mod served_view;
mod session;
mod sessions;
mod sockets;
mod start;
mod stats;
pub mod status;
mod stop;
mod supervisor;
mod systemd;
mod token;

use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};
use mio::{Events, Poll};
use signal_hook_mio::v1_0::Signals;
use slab::Slab;

use crate::config::{Config, LoadedConfig};
use crate::confine::Confinement;
use crate::logging;
use crate::payload::Timestamp;
use crate::sys::watchdog::Watchdog;
use crate::wire::Attachment;
use crate::worker::messages::ReloadOptions;
pub use connections::ConnectionEvent;
use drain::Drain;
use listener::{ConnectionLimits, Listener};
use log_relay::LogRelay;
use pending_result::PendingResult;
use pipeline::{Pipeline, ViewEvent};
use ports::Ports;
pub use privileges::find_user;
use reload::Reloads;
use served_view::ServedView;
use sessions::Sessions;
pub use start::{resume, run};
use stats::Lag;
use systemd::ServiceManager;
use token::Key;

/// Responses to this many serials may be under way. An older one is cut off, which bounds the
/// memory.
const MAX_PINNED_SERIALS: usize = 8;

/// All that the status can show and a reload can change.
pub(crate) struct Server {
    poll: Poll,
    config: Config,
    limits: ConnectionLimits,
    listeners: Slab<Listener>,
    sessions: Sessions,
    /// It is dropped before the workers are waited for.
    log_relay: Option<LogRelay>,
    pipeline: Pipeline,
    ports: Ports,
    status_listeners: status::StatusListeners,
    reloads: Reloads,
    service_manager: ServiceManager,
    /// Set once the server is confined.
    confinement: Option<Confinement>,
    lag: Lag,
    started: Timestamp,
    drain: Option<Drain>,
    /// Whether the listeners are bound, and not yet listening.
    awaits_tables: bool,
    /// Set once the server is stopping.
    stop_deadline: Option<Instant>,
    state_lock: Attachment,
}

/// Reads all keys as the server would, and gives its warnings.
pub fn check_access(loaded: &LoadedConfig) -> Result<Vec<String>> {
    let served_views = loaded
        .config
        .all_views()
        .into_iter()
        .map(|view| (view.name.clone(), ServedView::new(&view.name)))
        .collect();
    Ok(access::endpoints(loaded, &served_views)?.1)
}

impl Server {
    fn serve(&mut self, signals: &mut Signals, watchdog: Watchdog) -> Result<()> {
        let (mut events, mut clients) = (Events::with_capacity(1024), status::Clients::default());
        let mut start = Instant::now();
        let mut clients_wait_until = None;
        loop {
            watchdog.feed();
            let now = Instant::now();
            self.lag.note_round(start, now);
            let due = [
                self.next_work(now),
                clients_wait_until.or(clients.next_work(now)),
                self.service_manager.run(now),
                logging::summarise(now),
                self.drain.as_ref().and_then(|drain| drain.next_tick),
                self.stop_deadline,
            ];
            let timeout =
                due.into_iter().flatten().min().map(|at| at.saturating_duration_since(now));
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
                _ => start = Instant::now(),
            }
            for event in &events {
                match event.token().into() {
                    Key::Session(key) => self.sessions.on_event(key, event),
                    Key::Listener(key) => {
                        self.listeners.get_mut(key).into_iter().for_each(|l| l.due = Some(start))
                    }
                    Key::Child(key) => self.pipeline.supervisor.on_event(key),
                    key @ (Key::StatusListeners | Key::StatusClient(_)) => {
                        clients.on_event(key, start)
                    }
                    Key::Signals => {
                        for signal in signals.pending() {
                            match signal {
                                libc::SIGHUP => self
                                    .start_reload(ReloadOptions::default(), PendingResult::new()),
                                libc::SIGCHLD => self.pipeline.supervisor.reap(),
                                _ => drop(self.begin_stop(false)),
                            }
                        }
                    }
                }
            }
            self.work(start);
            let relay = self.log_relay.as_mut().filter(|_| clients.next_work(start).is_some());
            clients_wait_until = relay.and_then(|relay| relay.catches_up_at(start));
            // The second turn answers those whose commands have had their effect at once.
            for _ in 0..if clients_wait_until.is_none() { 2 } else { 0 } {
                let commands = clients.run(self.observe(), self.poll.registry(), start);
                if commands.is_empty() {
                    break;
                }
                commands.into_iter().for_each(|command| self.obey(command, start));
            }
            self.pipeline.send(start);
            let is_lost = self.pipeline.supervisor.launcher.is_lost;
            ensure!(!is_lost, "the launcher and its spare have died, so no worker can be started");
            let is_quiet = self.sessions.len() == 0 && !clients.is_writing();
            if self.stop_deadline.is_some_and(|deadline| is_quiet || start >= deadline) {
                return Ok(());
            }
        }
    }

    fn next_work(&self, now: Instant) -> Option<Instant> {
        let accepts = self.listeners.iter().filter_map(|(_, listener)| listener.due);
        accepts.chain(self.sessions.next_work(now)).chain(self.pipeline.next_work(now)).min()
    }

    fn work(&mut self, now: Instant) {
        for event in self.pipeline.receive(self.poll.registry(), now) {
            match event {
                ViewEvent::Changed(view) => {
                    self.unpin(&view);
                    self.sessions.wake_where(|session| session.is_of(&view));
                }
                ViewEvent::Encoded(view, key, encoded) => self.sessions.wake_where(|session| {
                    session.is_of(&view) && session.offer_blob(key, &encoded)
                }),
            }
        }
        // The blobs for a new serial are being made while routers are notified.
        self.pipeline.send(now);
        self.finish_reload();
        if self.awaits_tables {
            self.listen_once_ready();
        }
        for (_, listener) in &mut self.listeners {
            if listener.due.is_some_and(|due| due <= now) {
                listener.accept(&mut self.sessions, self.limits, self.poll.registry(), now);
            }
        }
        self.sessions.run(&mut self.pipeline.supervisor);
        self.run_drain(now);
    }

    /// Ends the responses that keep the oldest blobs alive, if too many are.
    fn unpin(&mut self, view: &Rc<ServedView>) {
        let Some(current) = view.current() else { return };
        let age = |session: &session::Session| {
            let pinned = session.outbox.blob().filter(|_| session.is_of(view))?;
            Some(current.number - pinned.number)
        };
        let ages: std::collections::BTreeSet<_> = self.sessions.iter().filter_map(age).collect();
        if let Some(&too_old) = ages.iter().nth(MAX_PINNED_SERIALS) {
            self.sessions.end_where(|session| {
                age(session)
                    .filter(|&age| age >= too_old)
                    .map(|age| format!("still reading a response {age} serials old"))
            });
        }
    }
}
