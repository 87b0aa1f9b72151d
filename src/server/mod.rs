//! The server process: one thread, one poll, and nothing that blocks.

mod child;
mod configure;
mod descriptors;
mod endpoint;
mod feed;
mod listener;
mod outbox;
mod pipeline;
mod session;
mod sessions;
pub mod status;
mod supervisor;
mod token;

use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Instant;

use anyhow::Result;
use mio::{Events, Interest, Poll};
use signal_hook_mio::v1_0::Signals;
use slab::Slab;

use crate::config::{Config, Listen, Setup};
use crate::payload::Timestamp;
use crate::rtr::ErrorCode;
use crate::store::StateDir;
use crate::transport::ssh;
use feed::Feed;
use listener::{Caps, Listener};
use pipeline::Pipeline;
use sessions::Sessions;
use status::StatusServer;
use token::Key;

/// A router may be this many generations behind in one response before it is cut off, which bounds the disk.
const MAX_PINNED_GENERATIONS: usize = 8;

/// All that the status can show and a reload can change.
struct Server {
    poll: Poll,
    config: Config,
    caps: Caps,
    listeners: Slab<Listener>,
    sessions: Sessions,
    pipeline: Pipeline,
    started: Timestamp,
}

/// Serves until a signal says to stop.
pub fn run(mut setup: Setup) -> Result<()> {
    let state = StateDir::new(&setup.config.state_dir());
    let _lock = state.lock()?;
    let poll = Poll::new()?;
    let mut signals = Signals::new([libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGCHLD])?;
    poll.registry().register(&mut signals, Key::Signals.into(), Interest::READABLE)?;
    ssh::provide_host_keys(&mut setup, &state)?;
    let mut status = StatusServer::bind(&setup.config, poll.registry())?;
    let mut server = Server {
        poll,
        config: Config::default(),
        caps: Caps::default(),
        listeners: Slab::new(),
        sessions: Sessions::default(),
        pipeline: Pipeline::new(state),
        started: Timestamp::now(),
    };
    server.configure(setup)?;

    let mut events = Events::with_capacity(1024);
    loop {
        let now = Instant::now();
        let next = server.next_work(now).into_iter().chain(status.next_work(now)).min();
        match server.poll.poll(&mut events, next.map(|at| at.saturating_duration_since(now))) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            polled => polled?,
        }
        let now = Instant::now();
        for event in &events {
            match event.token().into() {
                Key::Session(key) => server.sessions.on_event(key, event),
                Key::Listener(key) => {
                    server.listeners.get_mut(key).into_iter().for_each(|l| l.due = Some(now))
                }
                Key::Child(key) => server.pipeline.supervisor.on_event(key),
                key @ (Key::StatusListener(_) | Key::StatusClient(_)) => status.on_event(key, now),
                Key::Signals => {
                    if signals.pending().any(|signal| matches!(signal, libc::SIGTERM | libc::SIGINT)) {
                        server.stop();
                        return Ok(());
                    }
                }
            }
        }
        server.work(now);
        status.run(&mut server, now);
    }
}

/// Reads a listener's keys as the server would, and gives its warnings.
pub fn check_listener(listen: &Listen, setup: &Setup) -> Result<Vec<String>> {
    Ok(endpoint::Endpoint::new(listen, setup, Feed::new(&listen.view))?.warnings)
}

impl Server {
    fn next_work(&self, now: Instant) -> Option<Instant> {
        let accepts = self.listeners.iter().filter_map(|(_, listener)| listener.due);
        accepts.chain(self.sessions.next_work(now)).chain(self.pipeline.supervisor.next_work(now)).min()
    }

    fn work(&mut self, now: Instant) {
        for feed in self.pipeline.run(&self.config, self.poll.registry(), now) {
            self.unpin(&feed);
            self.sessions.wake_where(|session| Rc::ptr_eq(&session.endpoint.feed, &feed));
        }
        for (_, listener) in &mut self.listeners {
            if listener.due.is_some_and(|due| due <= now) {
                listener.accept(&mut self.sessions, self.caps, self.poll.registry(), now);
            }
        }
        self.sessions.run();
    }

    /// Ends the responses that keep the oldest generations alive, if too many are.
    fn unpin(&mut self, feed: &Rc<Feed>) {
        let Some(current) = feed.current() else { return };
        let age = |session: &session::Session| {
            let pinned = session.outbox.generation().filter(|_| Rc::ptr_eq(&session.endpoint.feed, feed))?;
            Some(current.manifest.serial.since(pinned.manifest.serial))
        };
        let ages: std::collections::BTreeSet<_> =
            self.sessions.iter_mut().filter_map(|session| age(session)).collect();
        if let Some(&too_old) = ages.iter().nth(MAX_PINNED_GENERATIONS) {
            self.sessions.end_where(|session| {
                age(session)
                    .filter(|&age| age >= too_old)
                    .map(|age| format!("still reading a response {age} serials old"))
            });
        }
    }

    fn stop(&mut self) {
        log::info!("stopping, with {} sessions", self.sessions.len());
        if self.config.rtr.announce_restart {
            self.sessions
                .iter_mut()
                .for_each(|session| session.say_farewell(ErrorCode::CACHE_RESTART, "restarting"));
        }
    }
}
