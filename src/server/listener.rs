//! Accepting connections, within the limits.

use std::fmt;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::Registry;
use mio::net::TcpListener;

use super::access::Endpoint;
use super::sessions::Sessions;
use super::stats::{Counter, Refusal};
use crate::transport::{signature, tcp};

const ACCEPTS_PER_TURN: usize = 32;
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
}

impl Listener {
    pub fn new(socket: TcpListener, endpoint: Rc<Endpoint>) -> Listener {
        let address = socket.local_addr().unwrap_or(endpoint.listen.address);
        Listener { socket, address, endpoint, place: 0, due: None, is_failing: false }
    }

    pub fn accept(
        &mut self,
        sessions: &mut Sessions,
        limits: ConnectionLimits,
        registry: &Registry,
        now: Instant,
    ) {
        for _ in 0..ACCEPTS_PER_TURN {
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
                    if let Err(cause) = self.screen(peer.ip()) {
                        Counter::Refused(Refusal::Address).bump();
                        log::warn!("refused {peer} on {self}: {cause}");
                    } else if sessions.len() >= limits.sessions {
                        Counter::Refused(Refusal::SessionLimit).bump();
                        log::warn!(
                            "refused {peer}: the limit of {} sessions is reached",
                            limits.sessions
                        );
                    } else if let Err(error) =
                        sessions.add(socket.into(), peer, &self.endpoint, registry)
                    {
                        log::debug!("lost {peer} at once: {error}");
                    }
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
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
    fn screen(&self, address: IpAddr) -> Result<(), &'static str> {
        self.endpoint.signature_of(address)?;
        if self.endpoint.is_balancer(address) {
            Ok(())
        } else {
            self.endpoint.check_allowed(address)
        }
    }

    /// Gives the socket its endpoint's TCP keys in place of `old`, and drops the connections that
    /// wait from before.
    pub fn rekey(&self, old: &[signature::Key]) -> anyhow::Result<()> {
        if old != self.endpoint.signatures {
            signature::replace(&self.socket, self.address, old, &self.endpoint.signatures)?;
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
