//! The slab of sessions, and whose turn it is.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Registry};
use slab::Slab;

use super::access::Endpoint;
use super::connections::{ConnectionEvent, ConnectionLog, EventKind};
use super::router_records::RouterRecords;
use super::session::{Priority, Session, Turn};
use super::stats::Counter;
use super::supervisor::{self, Supervisor};
use super::token::Key;
use crate::config::Config;
use crate::sys::{self, watchdog};

/// The time that each lane gets in one round of the loop. A turn that has begun is finished.
const TIME_SLICES: [(Priority, Duration); 3] = [
    (Priority::Prompt, Duration::from_micros(3000)),
    (Priority::Login, Duration::from_micros(150)),
    (Priority::Bulk, Duration::from_micros(500)),
];
/// How long a login must have been idle before it is dropped to make room, if it has never spoken
/// or if it has.
const SILENT_GRACE: Duration = Duration::from_millis(20);
const IDLE_GRACE: Duration = Duration::from_secs(1);

/// The memory of ended sessions goes back to the system once half of all have ended, and at least
/// this many.
const TRIM_AFTER: usize = 256;

struct Slot {
    session: Session,
    is_queued: bool,
    timer: Option<Instant>,
}

#[derive(Default)]
pub struct Sessions {
    pub connections: ConnectionLog,
    pub routers: RouterRecords,
    slab: Slab<Slot>,
    queues: [VecDeque<usize>; 3],
    timers: BTreeSet<(Instant, usize)>,
    /// The keys of the sessions that are not yet let in, by session ID and so by age.
    logins: BTreeMap<u64, usize>,
    last_id: u64,
    /// The most sessions since the heap was last trimmed.
    peak: usize,
}

impl Sessions {
    pub fn len(&self) -> usize {
        self.slab.len()
    }

    pub fn logins(&self) -> usize {
        self.logins.len()
    }

    pub fn get(&self, key: usize) -> Option<&Session> {
        self.slab.get(key).map(|slot| &slot.session)
    }

    /// All keys are below this.
    pub fn key_bound(&self) -> usize {
        self.slab.capacity()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Session> {
        self.slab.iter().map(|(_, slot)| &slot.session)
    }

    pub fn add(
        &mut self,
        socket: TcpStream,
        peer: SocketAddr,
        endpoint: &Rc<Endpoint>,
        registry: &Registry,
    ) -> io::Result<()> {
        // Closing a socket takes it out of the poll, so none is ever deregistered.
        let key = self.slab.vacant_key();
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            Key::Session(key).into(),
            interest,
        )?;
        self.last_id += 1;
        Counter::Connections(endpoint.listen.transport).bump();
        let session = Session::new(self.last_id, socket, peer, endpoint.clone())?;
        self.slab.insert(Slot { session, is_queued: false, timer: None });
        self.logins.insert(self.last_id, key);
        self.wake(key);
        Ok(())
    }

    pub fn record(&mut self, event: ConnectionEvent) {
        self.routers.note(self.connections.push(event));
    }

    /// Call once the sessions have moved to the entries of `config`.
    pub fn configure(&mut self, config: &Config) {
        let admitted = self.slab.iter().filter(|(_, slot)| slot.session.is_admitted);
        self.routers.configure(
            config,
            admitted.filter_map(|(_, slot)| Some((slot.session.name()?, slot.session.peer.ip()))),
        );
    }

    pub fn on_event(&mut self, key: usize, event: &mio::event::Event) {
        if let Some(slot) = self.slab.get_mut(key)
            && (event.is_readable() || event.is_read_closed() || event.is_error())
        {
            slot.session.stream.note_readable();
        }
        self.wake(key);
    }

    fn wake(&mut self, key: usize) {
        if let Some(slot) = self.slab.get_mut(key).filter(|slot| !slot.is_queued) {
            slot.is_queued = true;
            self.queues[slot.session.priority() as usize].push_back(key);
        }
    }

    pub fn wake_where(&mut self, is_meant: impl FnMut(&mut Session) -> bool) {
        self.keys_where(is_meant).into_iter().for_each(|key| self.wake(key));
    }

    fn keys_where(&mut self, mut is_meant: impl FnMut(&mut Session) -> bool) -> Vec<usize> {
        self.slab
            .iter_mut()
            .filter_map(|(key, slot)| is_meant(&mut slot.session).then_some(key))
            .collect()
    }

    /// Closes sessions without a line in the log for each.
    pub fn drop_unless(&mut self, reason: &str, mut stays: impl FnMut(&mut Session) -> bool) {
        for key in self.keys_where(|session| !stays(session)) {
            let session = self.remove(key);
            if session.is_admitted {
                self.record(session.event(EventKind::Disconnected, reason.into()));
            }
        }
    }

    /// Ends the sessions for which `reason` gives one, and counts them.
    pub fn end_where(&mut self, mut reason: impl FnMut(&mut Session) -> Option<String>) -> usize {
        let ended =
            self.slab.iter_mut().filter_map(|(key, slot)| Some((key, reason(&mut slot.session)?)));
        let ended: Vec<_> = ended.collect();
        ended.into_iter().map(|(key, reason)| self.end(key, &io::Error::other(reason))).count()
    }

    /// Drops the oldest login that has kept us waiting, silent ones first. A busy one is never
    /// dropped.
    pub fn evict_login(&mut self, now: Instant) -> bool {
        let waiting = || {
            self.logins
                .values()
                .map(|&key| (key, &self.slab[key]))
                .filter(|(_, slot)| !slot.is_queued)
        };
        let is_idle =
            |slot: &Slot, grace| now.saturating_duration_since(slot.session.active) >= grace;
        let victim = waiting()
            .find(|(_, slot)| slot.session.stream.is_silent() && is_idle(slot, SILENT_GRACE))
            .or_else(|| waiting().find(|(_, slot)| is_idle(slot, IDLE_GRACE)));
        let Some((key, _)) = victim else { return false };
        self.end(key, &io::Error::other("dropped to make room for a newer connection"));
        true
    }

    /// When there is next something to do, short of an event.
    pub fn next_work(&self, now: Instant) -> Option<Instant> {
        if self.queues.iter().any(|priority| !priority.is_empty()) {
            Some(now)
        } else {
            self.timers.first().map(|&(at, _)| at)
        }
    }

    pub fn run(&mut self, supervisor: &mut Supervisor) {
        self.peak = self.peak.max(self.len());
        if self.peak - self.len() >= (self.peak / 2).max(TRIM_AFTER) {
            sys::trim_heap();
            self.peak = self.len();
        }
        let mut now = Instant::now();
        while let Some(&(at, key)) = self.timers.first()
            && at <= now
        {
            self.timers.pop_first();
            self.slab[key].timer = None;
            self.wake(key);
        }
        for (priority, time_slice) in TIME_SLICES {
            let end = now + time_slice;
            while now < end
                && let Some(key) = self.queues[priority as usize].pop_front()
            {
                self.give_turn(key, now, supervisor);
                now = Instant::now();
            }
        }
    }

    fn give_turn(&mut self, key: usize, now: Instant, supervisor: &mut Supervisor) {
        let Some(slot) = self.slab.get_mut(key).filter(|slot| slot.is_queued) else { return };
        slot.is_queued = false;
        let was_admitted = slot.session.is_admitted;
        let full_loads = slot.session.stats.full_loads;
        // Whatever a router's bytes do to a library, they must cost no other router its session.
        watchdog::note_peer(Some(slot.session.peer.ip()));
        let turn = panic::catch_unwind(AssertUnwindSafe(|| slot.session.turn(now)));
        watchdog::note_peer(None);
        let session = &slot.session;
        if !was_admitted && session.is_admitted {
            self.logins.remove(&session.id);
            let event = session.event(EventKind::Connected, session.greeting());
            self.routers.note(self.connections.push(event));
        }
        if session.stats.full_loads > full_loads
            && let Some(record) = session.name().and_then(|name| self.routers.get_mut(name))
        {
            record.full_loads += session.stats.full_loads - full_loads;
        }
        let turn = match turn
            .unwrap_or_else(|_| Err(io::Error::other("a bug in vrpd; please report it")))
        {
            Ok(turn) => turn,
            Err(error) => return self.end(key, &error),
        };
        // A timer is only ever moved forward when it fires, so a busy session costs the tree
        // nothing.
        if let Some(at) =
            slot.session.wake_at().filter(|&at| slot.timer.is_none_or(|armed| at < armed))
        {
            if let Some(armed) = slot.timer.replace(at) {
                self.timers.remove(&(armed, key));
            }
            self.timers.insert((at, key));
        }
        match turn {
            Turn::Sleep => return,
            Turn::Again => {}
            Turn::Delegate(request, pending_result) => {
                supervisor.send(*request, supervisor::recipient(pending_result))
            }
        }
        self.wake(key);
    }

    fn end(&mut self, key: usize, cause: &io::Error) {
        let event = self.remove(key).end(cause);
        event.into_iter().for_each(|event| self.record(event));
    }

    fn remove(&mut self, key: usize) -> Session {
        let Slot { session, timer, .. } = self.slab.remove(key);
        if let Some(armed) = timer {
            self.timers.remove(&(armed, key));
        }
        self.logins.remove(&session.id);
        session
    }
}
