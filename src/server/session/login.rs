//! A session until it carries PDUs, and its standing after a reload.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::rc::Rc;
use std::time::Instant;

use super::{Phase, Session, Turn};
use crate::config::{Authentication, Transport};
use crate::server::access::{Credentials, Endpoint, Progress, SessionPolicy};
use crate::server::stats::{Counter, Refusal};
use crate::transport::{Credential, Login, signature, tcp};

const STEPS_PER_TURN: usize = 8;

impl Session {
    pub(super) fn log_in(&mut self, now: Instant) -> io::Result<Turn> {
        self.alarm = None;
        for _ in 0..STEPS_PER_TURN {
            if let Some(turn) = self.advance_password(now) {
                return Ok(turn);
            }
            match self.stream.login()? {
                Login::Waiting => return Ok(Turn::Sleep),
                Login::Working => {}
                Login::Relayed(socket, router) => {
                    return self.relay(socket, router).map(|()| Turn::Again);
                }
                Login::Refused(reason) => self.stats.last_error = Some(reason),
                Login::Asks(credential) => self.consider(credential),
                Login::Done => return self.admit().map(|()| Turn::Again),
            }
            self.active = now;
        }
        Ok(Turn::Again)
    }

    /// Starts over as the router that a balancer has named.
    fn relay(&mut self, socket: TcpStream, router: Option<SocketAddr>) -> io::Result<()> {
        self.peer = router.map_or(self.peer, tcp::canonical);
        if let Err(cause) = self.endpoint.check_allowed(self.peer.ip()) {
            // In version 1, a health check names the balancer itself.
            if self.balancer == Some(self.peer.ip()) {
                self.phase = Phase::Probe;
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Counter::Refused(Refusal::Address).bump();
            return Err(io::Error::other(cause));
        }
        self.stream = self.endpoint.open(socket)?;
        self.policy = self.endpoint.policy_at(self.peer.ip());
        // The handshake begins only now, whatever was reloaded while the header was awaited.
        self.login_endpoint = None;
        if self.endpoint.listen.transport == Transport::Tcp {
            self.phase = Phase::Unproven;
        }
        Ok(())
    }

    fn consider(&mut self, credential: Credential) {
        match credential {
            Credential::Password { user, .. }
                if self.endpoint.listen.authentication == Authentication::None =>
            {
                self.judge(Credentials::Nothing { user }, true)
            }
            Credential::Password { user, password } => {
                self.attempt = Some(Box::new(self.endpoint.attempt(self.peer.ip(), user, password)))
            }
            Credential::None { user } => self.judge(Credentials::Nothing { user }, true),
            Credential::Key { user, key, is_proven } => {
                self.judge(Credentials::Key { user, key }, is_proven)
            }
            Credential::Certificate(chain) => self.judge(Credentials::Certificate(chain), true),
        }
    }

    /// Gives the turn's outcome while a password has no verdict yet.
    fn advance_password(&mut self, now: Instant) -> Option<Turn> {
        match self.attempt.as_mut()?.advance(now) {
            Progress::Wait(until) => {
                self.alarm = Some(until);
                return Some(Turn::Sleep);
            }
            Progress::Delegate(request, pending_result) => {
                return Some(Turn::Delegate(request, pending_result));
            }
            Progress::Checked(verifier) => match (self.attempt.take()?.user, verifier) {
                (user, Some(verifier)) => {
                    self.judge(Credentials::Password { user, verifier }, true)
                }
                // The user name stays out of the log, in case it is a password typed in the wrong
                // place.
                (_, None) => self.conclude(Err("wrong user or password".into())),
            },
        }
        None
    }

    fn judge(&mut self, credentials: Credentials, is_proven: bool) {
        let login_endpoint = self.login_endpoint.as_ref().unwrap_or(&self.endpoint);
        match self.endpoint.judge(self.peer.ip(), &credentials, login_endpoint) {
            Ok(policy) if is_proven => {
                self.policy = policy;
                self.credentials = Some(credentials);
                self.conclude(Ok(()))
            }
            // Clients begin by trying nothing; that must not hide a later, telling refusal.
            Err(_)
                if matches!(credentials, Credentials::Nothing { .. })
                    && self.stats.last_error.is_some() =>
            {
                self.stream.answer(false)
            }
            verdict => self.conclude(verdict.map(drop)),
        }
    }

    fn conclude(&mut self, verdict: Result<(), String>) {
        self.stream.answer(verdict.is_ok());
        self.stats.last_error = verdict.err();
    }

    pub(super) fn admit(&mut self) -> io::Result<()> {
        // A reload cannot judge a login that still has its balancer's address.
        self.endpoint.check_allowed(self.peer.ip()).map_err(io::Error::other)?;
        let session_count =
            self.policy.router.as_ref().map(|router| router.count_session()).transpose();
        self.session_count = session_count
            .inspect_err(|_| Counter::Refused(Refusal::RouterLimit).bump())
            .map_err(io::Error::other)?;
        self.phase = Phase::Serving;
        self.deadline = None;
        self.stats.last_error = None;
        self.login_endpoint = None;
        self.is_admitted = true;
        log::info!("{self}: {}", self.greeting());
        Ok(())
    }

    pub fn greeting(&self) -> String {
        self.credentials.as_ref().map_or("connected".into(), |own| format!("connected {own}"))
    }

    /// Its policy under the settings of a reload, with its place in `max-sessions`; or why it
    /// cannot go on.
    pub fn admission_under(
        &self,
        endpoint: &Endpoint,
    ) -> Result<(SessionPolicy, Option<Rc<()>>), String> {
        let (address, neighbour) = (self.peer.ip(), self.balancer.unwrap_or(self.peer.ip()));
        // The prefix that a key is filed under makes no difference to a connection.
        let unfiled =
            |key: &signature::Key| signature::Key { prefix: neighbour.into(), ..key.clone() };
        if endpoint.signature_of(neighbour)?.map(unfiled)
            != self.endpoint.signature_of(neighbour)?.map(unfiled)
        {
            return Err("its tcp-key has changed".into());
        }
        if endpoint.is_balancer(neighbour) != self.balancer.is_some() {
            return Err("proxy-from has changed for it".into());
        }
        if self.balancer != Some(address) || self.phase != Phase::Login {
            endpoint.check_allowed(address)?;
        }
        let policy = match &self.credentials {
            Some(credentials) => endpoint.judge(address, credentials, &self.endpoint)?,
            None => endpoint.policy_at(address),
        };
        if let Some(version) = self.version() {
            if !Rc::ptr_eq(&policy.served_view, &self.policy.served_view) {
                return Err(format!("its view is now {}", policy.served_view.name));
            }
            if !(policy.protocol.min_version..=policy.protocol.max_version).contains(&version) {
                return Err(format!(
                    "its version, {version}, is now outside min-version and max-version"
                ));
            }
            let form = |policy: &SessionPolicy| {
                (policy.protocol.content.within(version), policy.protocol.dialect)
            };
            if form(&policy) != form(&self.policy) {
                return Err("router-keys, aspa or dialect has changed for it".into());
            }
        }
        let router = policy.router.as_ref().filter(|_| self.is_serving());
        let count = router.map(|router| router.count_session()).transpose()?;
        Ok((policy, count))
    }

    pub fn move_to(&mut self, endpoint: Rc<Endpoint>) -> Result<(), String> {
        let (policy, count) = self.admission_under(&endpoint)?;
        if self.is_serving() {
            self.session_count = count;
        }
        let old = std::mem::replace(&mut self.endpoint, endpoint);
        if self.phase == Phase::Login {
            self.login_endpoint.get_or_insert(old);
        }
        self.policy = policy;
        Ok(())
    }
}
