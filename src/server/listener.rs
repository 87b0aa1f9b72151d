//! Accepting connections, within the limits.

use std::fmt;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::Registry;
use mio::net::{TcpListener, TcpStream};

use super::access::Endpoint;
use super::connections::EventKind;
use super::sessions::Sessions;
use super::stats::{Counter, Refusal};
use crate::config::Protection;
use crate::transport::{signature, tcp};

/// The time that one listener gets in one round of the loop.
const TIME_SLICE: Duration = Duration::from_micros(150);
/// Meanwhile connections wait in the kernel's backlog.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, Default)]
pub struct ConnectionLimits {
    pub sessions: usize,
    pub logins: usize,
}

pub struct Listener {
    pub socket: TcpListener,
    /// With the port that the system chose, if it was left to.
    pub address: SocketAddr,
    pub endpoint: Rc<Endpoint>,
    /// Its place in the configuration.
    pub place: usize,
    /// When to accept next, if connections may be waiting.
    pub due: Option<Instant>,
    is_failing: bool,
    /// Whether connections may be waiting that were made before the socket had its TCP keys.
    has_unchecked: bool,
}

impl Listener {
    pub fn new(socket: TcpListener, endpoint: Rc<Endpoint>) -> Listener {
        let address = socket.local_addr().unwrap_or(endpoint.listen.address);
        Listener {
            socket,
            address,
            endpoint,
            place: 0,
            due: None,
            is_failing: false,
            has_unchecked: true,
        }
    }

    pub fn accept(
        &mut self,
        sessions: &mut Sessions,
        limits: ConnectionLimits,
        registry: &Registry,
        now: Instant,
    ) {
        let end = Instant::now() + TIME_SLICE;
        while Instant::now() < end {
            let is_full = sessions.len() >= limits.sessions;
            let is_crowded =
                sessions.logins() >= limits.logins || (is_full && sessions.logins() > 0);
            if is_crowded && !self.has_backlog() {
                self.due = None;
                return;
            }
            if is_crowded && !sessions.evict_login(now) {
                self.due = Some(now + PAUSE);
                return;
            }
            match self.socket.accept() {
                Ok((socket, peer)) => {
                    self.is_failing = false;
                    let peer = tcp::canonical(peer);
                    let refusal = |cause: &str| {
                        self.endpoint.event(EventKind::Refused, peer, format!("refused: {cause}"))
                    };
                    if let Err(cause) = self.screen(&socket, peer.ip()) {
                        Counter::Refused(Refusal::Address).bump();
                        log::warn!("refused {peer} on {self}: {cause}");
                        sessions.record(refusal(cause));
                    } else if sessions.len() >= limits.sessions {
                        Counter::Refused(Refusal::SessionLimit).bump();
                        let cause = format!("the limit of {} sessions is reached", limits.sessions);
                        log::warn!("refused {peer}: {cause}");
                        sessions.record(refusal(&cause));
                    } else if let Err(error) =
                        sessions.add(socket.into(), peer, &self.endpoint, registry)
                    {
                        log::debug!("lost {peer} at once: {error}");
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.has_unchecked = false;
                    self.due = None;
                    return;
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut self.is_failing, true) {
                        log::error!("cannot accept on {} for now: {error}", self.address);
                    }
                    if !(self.has_backlog() && sessions.evict_login(now)) {
                        self.due = self.has_backlog().then_some(now + PAUSE);
                        return;
                    }
                }
            }
        }
        self.due = Some(now);
    }

    /// Before any handshake. Whether a balancer's router is allowed shows only in its header.
    fn screen(&self, socket: &TcpStream, address: IpAddr) -> Result<(), &'static str> {
        let key = self.endpoint.signature_of(address)?.filter(|_| self.has_unchecked);
        if key.is_some_and(|key| !key.renew_on(socket, self.address, address)) {
            return Err("it connected without a signature before the tcp-key was set");
        }
        if self.endpoint.is_balancer(address) {
            Ok(())
        } else {
            self.endpoint.check_allowed(address)
        }
    }

    /// Gives the socket its endpoint's TCP keys in place of `old`. Connections that wait from
    /// before are dropped, unless they can be checked: systemd keeps a socket and its keys through
    /// a restart.
    pub fn rekey(&self, old: Option<&[signature::Key]>) -> anyhow::Result<()> {
        let new = &self.endpoint.signatures;
        if old.unwrap_or_default() == new {
            return Ok(());
        }
        signature::replace(&self.socket, self.address, old.unwrap_or_default(), new)?;
        if old.is_some() || new.iter().any(|key| key.protection == Protection::Ao) {
            (0..tcp::BACKLOG).map_while(|_| self.socket.accept().ok()).for_each(drop);
        }
        Ok(())
    }

    fn has_backlog(&self) -> bool {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", self.endpoint.listen.transport, self.address)
    }
}
