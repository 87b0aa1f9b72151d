//! SSH: one login, one channel, and only the `rpki-rtr` subsystem.

mod authorized_keys;
pub(super) mod client;
mod keys;
mod libssh;
pub mod password;

use std::io;
use std::net::TcpStream;
use std::os::fd::BorrowedFd;

use super::{Chunk, Credential, Login, READ_LEN, Stream, would_block};
use crate::config::Secret;
pub use authorized_keys::AuthorizedKeys;
pub use keys::{Host, PublicKey, provide_host_keys};
use libssh::{Request, Session};

const SUBSYSTEM: &str = "rpki-rtr";
/// libssh keeps buffers in proportion to the largest write. Twice this saves a fifth of the
/// processor time and costs half as much memory again, for as long as the session lasts.
const WRITE_LEN: usize = 16_000;
/// BIRD takes at most 4,096 bytes from its channel each time its socket wakes it, and so strands
/// the end of a large last packet. The last bytes of a response therefore go in small packets.
const TAIL_LEN: usize = 8192;
const TAIL_WRITE_LEN: usize = 256;
/// Clients try all the keys that they have.
const MAX_ATTEMPTS: u8 = 20;
const MAX_PASSWORDS: u8 = 3;
/// The time that SHA-crypt takes grows with the square of this.
const MAX_PASSWORD_LEN: usize = 256;
/// What a router may send before it is let in, or while it takes nothing of what libssh owes it.
const MAX_UNTRUSTED_INPUT: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    KeyExchange,
    Authentication,
    /// A credential is being judged; accepting it ends the authentication unless it is a mere
    /// probe.
    Judging {
        is_probe: bool,
    },
    Channel,
    Serving,
}

pub struct Ssh {
    session: Session,
    stage: Stage,
    attempts: u8,
    passwords: u8,
    /// The traffic when `pump` or `login` last looked.
    seen: (u64, u64),
    /// The input when nothing was last waiting to be sent.
    input_when_flushed: u64,
    /// The output before the last write. While it stands, that write is in the queue that
    /// libssh keeps, unreported, during a key exchange.
    queued_at: Option<u64>,
}

impl Ssh {
    pub fn accept(host: &Host, socket: TcpStream) -> io::Result<Ssh> {
        let session = Session::accept(&host.bind, socket, host.takes_passwords)?;
        Ok(Ssh {
            session,
            stage: Stage::KeyExchange,
            attempts: 0,
            passwords: 0,
            seen: (0, 0),
            input_when_flushed: 0,
            queued_at: None,
        })
    }

    /// libssh reads 4,096 bytes per poll, so only unmoved counters show that the socket is drained.
    fn has_moved(&mut self) -> io::Result<bool> {
        let traffic = self.session.traffic();
        if self.stage == Stage::Serving && self.is_flushed() {
            self.input_when_flushed = traffic.0;
        }
        if traffic.0 - self.input_when_flushed > MAX_UNTRUSTED_INPUT {
            return Err(io::Error::other("too much input that leads nowhere"));
        }
        Ok(std::mem::replace(&mut self.seen, traffic) != traffic)
    }

    fn handle(&mut self, request: Request) -> io::Result<Login> {
        if !matches!(request, Request::Other | Request::OpenSession) {
            self.attempts += 1;
            if self.attempts > MAX_ATTEMPTS {
                return Err(io::Error::other("too many attempts"));
            }
        }
        match (self.stage, request) {
            (Stage::Authentication, Request::PublicKey { user, key, is_proven }) => {
                if let Some(key) = PublicKey::from_base64(&key) {
                    self.stage = Stage::Judging { is_probe: !is_proven };
                    return Ok(Login::Asks(Credential::Key { user, key, is_proven }));
                }
                self.session.refuse();
            }
            (Stage::Authentication, Request::NoCredential { user }) => {
                self.stage = Stage::Judging { is_probe: false };
                return Ok(Login::Asks(Credential::None { user }));
            }
            (Stage::Authentication, Request::Password { user, password }) => {
                self.passwords += 1;
                if self.passwords > MAX_PASSWORDS || password.len() > MAX_PASSWORD_LEN {
                    return Err(io::Error::other("too many passwords, or too long a one"));
                }
                self.stage = Stage::Judging { is_probe: false };
                return Ok(Login::Asks(Credential::Password { user, password: Secret(password) }));
            }
            (Stage::Channel, Request::OpenSession) => self.session.grant(),
            (Stage::Channel, Request::Subsystem(name)) if name == SUBSYSTEM => {
                self.session.grant();
                self.stage = Stage::Serving;
                return Ok(Login::Done);
            }
            (_, Request::Subsystem(name)) => {
                return Ok(self.refuse(&format!("the subsystem {name:.40}")));
            }
            (_, Request::Program) => return Ok(self.refuse("a shell or command")),
            _ => self.session.refuse(),
        }
        Ok(Login::Working)
    }

    fn refuse(&mut self, wanted: &str) -> Login {
        self.session.refuse();
        Login::Refused(format!("asked for {wanted}, but only the subsystem {SUBSYSTEM} is served"))
    }
}

impl Stream for Ssh {
    fn login(&mut self) -> io::Result<Login> {
        match self.stage {
            Stage::Serving => return Ok(Login::Done),
            Stage::Judging { .. } => return Ok(Login::Waiting),
            Stage::KeyExchange if self.session.exchange_keys()? => {
                self.stage = Stage::Authentication;
                return Ok(Login::Working);
            }
            Stage::KeyExchange => {}
            Stage::Authentication | Stage::Channel => {
                if let Some(request) = self.session.poll()? {
                    return self.handle(request);
                }
            }
        }
        Ok(if self.has_moved()? { Login::Working } else { Login::Waiting })
    }

    fn answer(&mut self, is_accepted: bool) {
        let Stage::Judging { is_probe } = self.stage else { return };
        if is_accepted {
            self.session.grant()
        } else {
            self.session.refuse()
        }
        self.stage = if is_accepted && !is_probe { Stage::Channel } else { Stage::Authentication };
    }

    fn stage(&self) -> &'static str {
        match self.stage {
            Stage::KeyExchange if self.banner().is_none() => "waiting for the SSH banner",
            Stage::KeyExchange => "in key exchange",
            Stage::Authentication | Stage::Judging { .. } => "in authentication",
            Stage::Channel => "waiting for the subsystem request",
            Stage::Serving => "waiting for a query",
        }
    }

    fn banner(&self) -> Option<String> {
        self.session.client_banner()
    }

    fn is_silent(&self) -> bool {
        self.session.traffic().0 == 0
    }

    fn pump(&mut self) -> io::Result<bool> {
        // The next poll refuses whatever this one finds.
        let has_request = self.session.poll()?.is_some();
        Ok(self.has_moved()? || has_request)
    }

    fn read(&mut self, into: &mut Vec<u8>) -> io::Result<usize> {
        match self.session.take_input(into, READ_LEN) {
            0 if !self.session.is_input_over() => would_block(),
            len => Ok(len),
        }
    }

    fn write(&mut self, chunk: &Chunk) -> io::Result<usize> {
        // libssh would buffer all that the router's window allows.
        if !self.is_flushed() {
            return would_block();
        }
        let most = match (chunk.bytes.len() + chunk.following).saturating_sub(TAIL_LEN) {
            0 => TAIL_WRITE_LEN,
            before_tail => before_tail.min(WRITE_LEN),
        };
        let sent = self.session.traffic().1;
        let written = self.session.write(&chunk.bytes[..chunk.bytes.len().min(most)])?;
        if written == 0 {
            return would_block();
        }
        self.queued_at = Some(sent);
        Ok(written)
    }

    fn is_flushed(&self) -> bool {
        !self.session.has_unsent() && self.queued_at != Some(self.session.traffic().1)
    }

    fn finish(&mut self) {
        self.session.close_channel();
    }

    fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.session.socket()
    }
}
