//! The status socket: HTTP in the same loop as the routers, a slice at a time.

mod answer;
mod attention;
mod client;
mod context;
mod control;
mod details;
mod export;
mod exposition;
mod fleet;
mod history;
pub mod http;
mod listeners;
mod metrics;
pub mod model;
mod orders;
mod page;
mod parameters;
mod report;
mod router_metrics;
mod routes;
mod stayrtr;
mod stayrtr_metrics;
mod validity;

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Registry};
use slab::Slab;

use super::token::Key;
pub use attention::CERTIFICATE_WARNING;
use client::Client;
use context::Context;
pub(super) use context::{Command, ObservableState};
pub(super) use listeners::StatusListeners;

/// On each of the two sockets. Beyond this, the client that is closest to its deadline makes room.
const MAX_CLIENTS: usize = 32;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The time that clients get in one round of the loop.
const TIME_SLICE: Duration = Duration::from_micros(500);

#[derive(Default)]
pub(super) struct Clients {
    accept_at: Option<Instant>,
    slab: Slab<Client>,
    /// Whose turn is next.
    cursor: usize,
}

impl Clients {
    pub fn on_event(&mut self, key: Key, now: Instant) {
        match key {
            Key::StatusClient(key) => {
                self.slab.get_mut(key).into_iter().for_each(|client| client.is_ready = true)
            }
            _ => self.accept_at = Some(now),
        }
    }

    pub fn next_work(&self, now: Instant) -> Option<Instant> {
        let clients = self.slab.iter().map(|(_, client)| client.next_work(now));
        clients.chain(self.accept_at).min()
    }

    pub fn is_writing(&self) -> bool {
        self.slab.iter().any(|(_, client)| client.is_writing())
    }

    pub fn run(
        &mut self,
        state: ObservableState,
        registry: &Registry,
        now: Instant,
    ) -> Vec<Command> {
        let mut context = Context { state, commands: Vec::new() };
        if self.accept_at.take_if(|at| *at <= now).is_some() {
            for accepted in context.state.status_listeners.accept() {
                let added = accepted
                    .and_then(|(socket, is_local)| self.add(socket, is_local, registry, now));
                self.accept_at = Some(if added.is_ok() { now } else { now + ACCEPT_PAUSE });
            }
        }
        let (end, first, count) = (Instant::now() + TIME_SLICE, self.cursor, self.slab.capacity());
        for key in (0..count).map(|step| (first + step) % count) {
            let Some(client) = self.slab.get_mut(key) else { continue };
            if client.is_ready {
                if Instant::now() >= end {
                    continue;
                }
                self.cursor = key + 1;
            }
            if !client.step(&mut context, now) {
                self.slab.remove(key);
            }
        }
        context.commands
    }

    fn add(
        &mut self,
        socket: OwnedFd,
        is_local: bool,
        registry: &Registry,
        now: Instant,
    ) -> io::Result<()> {
        let alike = || self.slab.iter().filter(|(_, client)| client.is_local == is_local);
        if let Some((oldest, _)) = alike()
            .min_by_key(|(_, client)| client.deadline)
            .filter(|_| alike().count() >= MAX_CLIENTS)
        {
            self.slab.remove(oldest);
        }
        let token = Key::StatusClient(self.slab.vacant_key()).into();
        registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        self.slab.insert(Client::new(socket, is_local, now));
        Ok(())
    }
}
