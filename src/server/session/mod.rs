//! One router's connection, from accept to close: the glue between a stream and the protocol.

mod diagnosis;
mod exchange;
mod login;
mod reply;

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::rc::Rc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::access::{Attempt, Credentials, Endpoint, SessionPolicy};
use super::outbox::Outbox;
use super::pending_result::PendingResult;
use super::served_view::ServedView;
use super::stats::{Counter, Sent};
use crate::config::Transport;
use crate::payload::Timestamp;
use crate::rtr::cache::CacheSession;
use crate::rtr::{ErrorCode, Serial, Version};
use crate::transport::Stream;
use crate::transport::proxy::Proxied;
use crate::transport::tcp;
use crate::worker::messages::WorkerRequest;
use reply::AwaitedBlob;

/// A response longer than this waits behind the short ones.
const BULK_LEN: usize = 32 << 10;
/// How long a router has to read our last words. Closing sooner could make the kernel discard them.
const LINGER: Duration = Duration::from_secs(2);

pub struct Session {
    pub id: u64,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub balancer: Option<IpAddr>,
    pub endpoint: Rc<Endpoint>,
    pub policy: SessionPolicy,
    pub stream: Box<dyn Stream>,
    pub outbox: Outbox,
    pub stats: SessionStats,
    pub credentials: Option<Credentials>,
    /// When it last sent or took anything.
    pub active: Instant,
    /// Whether it has been let in, even if it is closing now.
    pub is_admitted: bool,
    phase: Phase,
    /// The endpoint that a login under way began with, if a reload has replaced it.
    login_endpoint: Option<Rc<Endpoint>>,
    attempt: Option<Box<Attempt>>,
    /// Counts towards its router's max-sessions.
    session_count: Option<Rc<()>>,
    rtr: CacheSession,
    inbox: Vec<u8>,
    awaited: Option<Box<AwaitedBlob>>,
    is_input_over: bool,
    /// When the present phase must be over.
    deadline: Option<Instant>,
    /// When a deferred Notify or a waiting query is due.
    alarm: Option<Instant>,
    /// The serial of the response under way.
    sending: Option<Serial>,
    /// The last thing that the router was told, and when.
    /// Since when its queries have been answered without data.
    turned_away_since: Option<Instant>,
    last_told: Option<(Sent, Instant)>,
    /// Whether its last response held ASPAs.
    was_sent_aspas: bool,
}

/// What the status shows of a session.
pub struct SessionStats {
    pub connected: Timestamp,
    /// The serial that the router holds, by its own word or by a response that has left in full.
    pub serial: Option<Serial>,
    pub last_query: Option<Timestamp>,
    pub bytes_sent: u64,
    pub full_loads: u64,
    pub last_error: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
enum Phase {
    Login,
    /// Plain TCP, before the first query shows that this is a router.
    Unproven,
    /// A balancer's health check.
    Probe,
    Serving,
    /// Sending the last bytes, then waiting for the router to close. Without a reason, the router
    /// began it.
    Closing {
        reason: Option<String>,
        is_finished: bool,
    },
}

/// The queues of sessions that have work, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    Prompt,
    Login,
    Bulk,
}

pub enum Turn {
    /// Wait for the socket, or for [`Session::wake_at`].
    Sleep,
    /// The budget is spent.
    Again,
    /// Again, once a worker has been given this.
    Delegate(Box<WorkerRequest>, PendingResult<Option<usize>>),
}

impl Session {
    pub fn new(
        id: u64,
        socket: TcpStream,
        peer: SocketAddr,
        endpoint: Rc<Endpoint>,
    ) -> io::Result<Self> {
        let (now, local) = (Instant::now(), tcp::canonical(socket.local_addr()?));
        let balancer = Some(peer.ip()).filter(|&address| endpoint.is_balancer(address));
        let is_bare = balancer.is_none() && endpoint.listen.transport == Transport::Tcp;
        Ok(Session {
            id,
            peer,
            local,
            balancer,
            policy: endpoint.policy_at(peer.ip()),
            stream: if balancer.is_some() {
                Box::new(Proxied::new(socket))
            } else {
                endpoint.open(socket)?
            },
            outbox: Outbox::default(),
            stats: SessionStats {
                connected: Timestamp::now(),
                serial: None,
                last_query: None,
                bytes_sent: 0,
                full_loads: 0,
                last_error: None,
            },
            credentials: None,
            login_endpoint: None,
            attempt: None,
            session_count: None,
            active: now,
            is_admitted: false,
            phase: if is_bare { Phase::Unproven } else { Phase::Login },
            rtr: CacheSession::default(),
            inbox: Vec::new(),
            awaited: None,
            is_input_over: false,
            deadline: Some(now + endpoint.login_timeout),
            alarm: None,
            sending: None,
            last_told: None,
            turned_away_since: None,
            was_sent_aspas: false,
            endpoint,
        })
    }

    /// Does a bounded amount of work. An error ends the session.
    pub fn turn(&mut self, now: Instant) -> io::Result<Turn> {
        let turn = match self.phase {
            Phase::Login => self.log_in(now),
            _ => self.exchange(now),
        }?;
        if self.deadline.is_some_and(|deadline| now >= deadline) {
            return Err(io::Error::other("timed out"));
        }
        if self.stall_at().is_some_and(|stall| now >= stall) {
            Counter::Stalls.bump();
            let timeout = humantime::format_duration(self.endpoint.stall_timeout);
            return Err(io::Error::other(format!("stalled: it has read nothing for {timeout}")));
        }
        Ok(turn)
    }

    pub fn priority(&self) -> Priority {
        match self.phase {
            Phase::Login => Priority::Login,
            _ if self.outbox.len() > BULK_LEN => Priority::Bulk,
            _ => Priority::Prompt,
        }
    }

    pub fn wake_at(&self) -> Option<Instant> {
        [self.deadline, self.alarm, self.stall_at()].into_iter().flatten().min()
    }

    fn stall_at(&self) -> Option<Instant> {
        self.is_sending().then(|| self.active + self.endpoint.stall_timeout)
    }

    fn is_sending(&self) -> bool {
        !self.outbox.is_empty() || !self.stream.is_flushed()
    }

    /// Whether closing it would lose a response.
    pub fn is_busy(&self) -> bool {
        self.is_serving() && (self.is_sending() || self.awaited.is_some())
    }

    pub fn is_serving(&self) -> bool {
        self.phase == Phase::Serving
    }

    pub fn name(&self) -> Option<&str> {
        self.policy.router.as_ref().map(|router| router.config.name.as_str())
    }

    pub fn version(&self) -> Option<Version> {
        self.rtr.version()
    }

    pub fn state(&self) -> &'static str {
        match self.phase {
            Phase::Login | Phase::Unproven | Phase::Probe => "login",
            Phase::Serving if self.is_sending() => "sending",
            Phase::Serving => "idle",
            Phase::Closing { .. } => "closing",
        }
    }

    pub fn is_of(&self, view: &Rc<ServedView>) -> bool {
        Rc::ptr_eq(&self.policy.served_view, view)
    }

    /// Sends an Error Report after any response that is under way, and closes. Says whether the
    /// router's version allows one that answers no query.
    pub fn close_with_error(&mut self, code: ErrorCode, text: &str, now: Instant) -> bool {
        let Some(pdu) = self.rtr.unsolicited_error(code, text).filter(|_| self.is_serving()) else {
            return false;
        };
        self.queue(Sent::Error, &pdu, now);
        self.close_after_sending(Some(format!("sent {code}")), now);
        true
    }

    fn close_after_sending(&mut self, reason: Option<String>, now: Instant) {
        self.awaited = None;
        self.phase = Phase::Closing { reason, is_finished: false };
        self.deadline = Some(now + LINGER);
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let name = self.name().map_or(String::new(), |name| format!("{name}, "));
        write!(f, "session {} ({name}{} {})", self.id, self.endpoint.listen.transport, self.peer)
    }
}
