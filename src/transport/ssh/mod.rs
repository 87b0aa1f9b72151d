//! SSH: one login, one channel, and only the `rpki-rtr` subsystem.

mod authorized_keys;
pub(super) mod client;
mod key_forms;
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
use libssh::{Output, Request, Session};

const SUBSYSTEM: &str = "rpki-rtr";
/// With its framing and the longest MAC, a packet just fits a buffer of 32 KiB.
const WRITE_LEN: usize = 32_600;
/// These clients choose how to sign with RSA as soon as they have NEWKEYS, and choose wrongly
/// unless EXT_INFO has come with it. They send their own NEWKEYS without waiting for ours.
const HASTY_BANNER: &str = "SSH-2.0-libssh_0.10.";
/// BIRD takes at most 4,096 bytes from its channel each time its socket wakes it, and so strands
/// the end of a large last packet. The last bytes of a response therefore go in small packets.
const TAIL_LEN: usize = 8192;
const TAIL_WRITE_LEN: usize = 256;
/// Clients try all the keys that they have.
const MAX_ATTEMPTS: u8 = 20;
const MAX_PASSWORDS: u8 = 3;
/// The time that SHA-crypt takes grows with the square of this.
const MAX_PASSWORD_LEN: usize = 256;
/// What a router may send before it is let in, and later while it takes nothing of what libssh owes
/// it.
const MAX_LOGIN_INPUT: u64 = 64 << 10;
const MAX_UNANSWERED_INPUT: u64 = 256 << 10;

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
    takes_passwords: bool,
    /// The user who has been prompted for a password.
    prompted: Option<String>,
    /// The input when libssh last had no request queued. It also reads while it writes.
    input_when_idle: u64,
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
            takes_passwords: host.takes_passwords,
            prompted: None,
            input_when_idle: 0,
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
        let most =
            if self.stage == Stage::Serving { MAX_UNANSWERED_INPUT } else { MAX_LOGIN_INPUT };
        if traffic.0 - self.input_when_flushed > most {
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
        let prompted = self.prompted.take();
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
                return self.try_password(user, password);
            }
            (Stage::Authentication, Request::Interactive { user }) if self.takes_passwords => {
                self.prompted = Some(user);
                self.session.grant();
            }
            (Stage::Authentication, Request::InteractiveAnswer(password)) => match prompted {
                Some(user) => return self.try_password(user, password),
                None => self.session.refuse(),
            },
            (Stage::Channel, Request::OpenSession) => {
                self.session.grant();
                if self.session.max_packet() == 0 {
                    return Err(io::Error::other(
                        "its maximum packet size leaves no room for data",
                    ));
                }
            }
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

    fn try_password(&mut self, user: String, password: String) -> io::Result<Login> {
        self.passwords += 1;
        if self.passwords > MAX_PASSWORDS || password.len() > MAX_PASSWORD_LEN {
            return Err(io::Error::other("too many passwords, or too long a one"));
        }
        self.stage = Stage::Judging { is_probe: false };
        Ok(Login::Asks(Credential::Password { user, password: Secret(password) }))
    }

    /// Says whether the first key exchange is over.
    fn exchange_keys(&mut self) -> io::Result<bool> {
        let holds_newkeys = self.banner().is_some_and(|banner| banner.starts_with(HASTY_BANNER));
        self.session.output = Output { holds_newkeys, ..Output::default() };
        let is_over = self.session.exchange_keys();
        self.session.output = Output::default();
        is_over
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
            Stage::KeyExchange => {
                if self.exchange_keys()? {
                    self.stage = Stage::Authentication;
                    return Ok(Login::Working);
                }
            }
            Stage::Authentication | Stage::Channel => {
                if let Some(request) = self.session.poll()? {
                    self.has_moved()?;
                    return self.handle(request);
                }
                self.session.check_login()?;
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
        let was_idle = self.input_when_idle == self.session.traffic().0;
        if !has_request {
            self.input_when_idle = self.session.traffic().0;
        }
        Ok(self.has_moved()? || has_request || !was_idle)
    }

    fn read(&mut self, into: &mut Vec<u8>) -> io::Result<usize> {
        match self.session.take_input(into, READ_LEN) {
            0 if !self.session.is_input_over() => would_block(),
            len => Ok(len),
        }
    }

    fn write(&mut self, chunk: &Chunk) -> io::Result<usize> {
        let (received, sent) = self.session.traffic();
        // libssh would buffer all that the router's window allows, and queue all that it asks.
        if !self.is_flushed() || received != self.input_when_idle {
            return would_block();
        }
        let before_tail = (chunk.bytes.len() + chunk.following).saturating_sub(TAIL_LEN);
        let most = match before_tail {
            0 => TAIL_WRITE_LEN,
            1..=WRITE_LEN => before_tail,
            // The last large packet is a whole one, so that all pages of the buffers are released.
            _ => WRITE_LEN.min(before_tail - WRITE_LEN),
        };
        let len = chunk.bytes.len().min(most);
        self.session.output = Output {
            has_more: before_tail > len && self.session.window()? > len,
            releases_buffers: before_tail <= WRITE_LEN,
            holds_newkeys: false,
        };
        let written = self.session.write(&chunk.bytes[..len]);
        // Whatever libssh sends later by itself must leave at once.
        self.session.output.has_more = false;
        let written = written?;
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
