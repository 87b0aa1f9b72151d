//! A session until it carries PDUs.

use std::io;
use std::rc::Rc;
use std::time::Instant;

use super::{Phase, Session, Turn};
use crate::server::endpoint::Endpoint;
use crate::transport::{Credential, Login};

const STEPS_PER_TURN: usize = 8;

impl Session {
    pub(super) fn log_in(&mut self, now: Instant) -> io::Result<Turn> {
        for _ in 0..STEPS_PER_TURN {
            match self.stream.login()? {
                Login::Waiting => return Ok(Turn::Sleep),
                Login::Working => {}
                Login::Refused(reason) => self.facts.last_error = Some(reason),
                Login::Asks(credential) => self.judge(credential),
                Login::Done => {
                    self.admit();
                    break;
                }
            }
            self.active = now;
        }
        Ok(Turn::Again)
    }

    fn judge(&mut self, credential: Credential) {
        let verdict = self.endpoint.judge(self.peer.ip(), &credential);
        self.stream.answer(verdict.is_ok());
        match (verdict, &credential) {
            (Err(reason), _) => self.facts.last_error = Some(reason),
            (Ok(()), Credential::Key { is_proven: false, .. }) => {}
            (Ok(()), _) => self.credential = Some(credential),
        }
    }

    /// Goes on under the settings of a reload, or says why it cannot.
    pub fn move_to(&mut self, endpoint: Rc<Endpoint>) -> Result<(), String> {
        if let Some(credential) = &self.credential {
            endpoint.judge(self.peer.ip(), credential)?;
        }
        if let Some(version) = self.version() {
            if !Rc::ptr_eq(&endpoint.feed, &self.endpoint.feed) {
                return Err(format!("its view is now {}", endpoint.feed.name));
            }
            if version > endpoint.policy.max_version {
                return Err(format!("its version, {version}, is now above max-version"));
            }
        }
        self.endpoint = endpoint;
        Ok(())
    }

    pub(super) fn admit(&mut self) {
        (self.phase, self.deadline, self.facts.last_error) = (Phase::Serving, None, None);
        match &self.credential {
            Some(Credential::Key { user, key, .. }) => {
                log::info!("{self}: connected as {user:.64} with key {}", key.fingerprint())
            }
            None => log::info!("{self}: connected"),
        }
    }
}
