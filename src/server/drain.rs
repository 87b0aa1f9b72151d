//! Draining: the server takes no more routers, and closes its sessions at a steady pace. A
//! successor may share its ports meanwhile.

use std::net::Shutdown;
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::Server;
use super::handover::Handover;
use crate::config::Span;
use crate::transport::tcp;
use crate::words::counted;

const TICK: Duration = Duration::from_millis(20);
/// Unless the operator says how long, a drain takes this for each session, up to a limit.
const USUAL_PAUSE: Duration = Duration::from_millis(100);
const USUAL_LIMIT: Duration = Duration::from_secs(30);
/// How long after the end a response may still be under way.
const RESPONSE_PATIENCE: Duration = Duration::from_secs(10);

/// A drain that has begun.
pub struct Drain {
    start: Instant,
    duration: Duration,
    sessions: usize,
    /// Absent once no session is left.
    pub next_tick: Option<Instant>,
    /// A reload is to open the listeners again.
    pub is_cancelled: bool,
}

impl Drain {
    /// How many sessions may still be open.
    fn allowance(&self, now: Instant) -> usize {
        let left = self.duration.saturating_sub(now - self.start);
        (self.sessions as u128 * left.as_nanos()).div_ceil(self.duration.as_nanos().max(1)) as usize
    }
}

impl Server {
    /// Says what is being done. A second call sets a new pace.
    pub(super) fn begin_drain(&mut self, duration: Option<Duration>) -> String {
        let start = Instant::now();
        let sessions = self.sessions.len();
        let duration = duration.unwrap_or((USUAL_PAUSE * sessions as u32).min(USUAL_LIMIT));
        Handover::discard();
        for mut listener in self.listeners.drain() {
            let _ = self.poll.registry().deregister(&mut listener.socket);
        }
        // A successor that shares the port must be the only one to answer there.
        if self.config.reuse_port {
            self.status_listeners.set_tcp(None, self.poll.registry());
        }
        let next_tick = Some(start);
        self.drain = Some(Drain { start, duration, sessions, next_tick, is_cancelled: false });
        let done = format!("draining {} over {}", counted(sessions, "session"), Span(duration));
        log::info!("{done}");
        done
    }

    /// On a port that it shares, a new daemon must not take routers from one that can serve them.
    pub(super) fn await_tables(&mut self) {
        self.awaits_tables = true;
        log::info!("with reuse-port, routers are taken only once every view has a table");
        for (_, listener) in &self.listeners {
            let _ = SockRef::from(&listener.socket).shutdown(Shutdown::Read);
        }
    }

    pub(super) fn listen_once_ready(&mut self) {
        self.awaits_tables = !self.pipeline.views.iter().all(|view| view.status.is_ready);
        for (_, listener) in &mut self.listeners {
            listener.due = None;
            if !self.awaits_tables
                && let Err(error) = SockRef::from(&listener.socket).listen(tcp::BACKLOG)
            {
                log::error!("cannot listen on {listener}: {error}");
            }
        }
    }

    pub(super) fn run_drain(&mut self, now: Instant) {
        let is_due = |drain: &&mut Drain| drain.next_tick.is_some_and(|tick| tick <= now);
        let Some(drain) = self.drain.as_mut().filter(is_due) else { return };
        let mut excess = self.sessions.len().saturating_sub(drain.allowance(now));
        let is_overdue = now - drain.start >= drain.duration.saturating_add(RESPONSE_PATIENCE);
        self.sessions.drop_unless("disconnected: the daemon drains", |session| {
            let is_closed = excess > 0 && (is_overdue || !session.is_busy());
            excess -= usize::from(is_closed);
            !is_closed
        });
        drain.next_tick = (self.sessions.len() > 0).then_some(now + TICK);
        if drain.next_tick.is_none() {
            log::info!("drained; no session is left");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pace_is_steady() {
        let start = Instant::now();
        let allowances = |seconds| {
            let duration = Duration::from_secs(seconds);
            let drain =
                Drain { start, duration, sessions: 10, next_tick: None, is_cancelled: false };
            [0, 1, 2, 3, 4, 5].map(|at| drain.allowance(start + Duration::from_secs(at)))
        };
        assert_eq!(allowances(4), [10, 8, 5, 3, 0, 0]);
        assert_eq!(allowances(0), [0; 6]);
    }
}
