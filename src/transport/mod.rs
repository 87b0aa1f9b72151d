//! Non-blocking byte streams to routers.

pub mod certificate;
pub mod client;
pub mod http;
pub mod pem;
pub mod proxy;
pub mod signature;
pub mod ssh;
pub mod tcp;
pub mod tls;
pub mod unix;

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::BorrowedFd;

use rustls::pki_types::CertificateDer;

use crate::config::Secret;

/// The next bytes to send.
pub struct Chunk<'a> {
    pub bytes: &'a [u8],
    /// Where the same bytes lie in a file.
    pub file: Option<(BorrowedFd<'a>, usize)>,
    /// How much of the response comes after them.
    pub following: usize,
}

/// What a router offers in order to be let in.
pub enum Credential {
    None {
        user: String,
    },
    Password {
        user: String,
        password: Secret,
    },
    Certificate(Vec<CertificateDer<'static>>),
    /// Without proof, the router only asks whether the key would do.
    Key {
        user: String,
        key: ssh::PublicKey,
        is_proven: bool,
    },
}

pub enum Login {
    /// Nothing more can be done until the router sends something.
    Waiting,
    /// Call again.
    Working,
    /// The login rests until [`Stream::answer`].
    Asks(Credential),
    /// A request was turned down, for this reason; the router may try something else.
    Refused(String),
    /// A balancer has said whose connection this is, unless it is its own. The transport starts
    /// here.
    Relayed(TcpStream, Option<SocketAddr>),
    Done,
}

/// `WouldBlock` from `read`, `write` or `flush` is final only once `pump` has found nothing to do.
pub trait Stream {
    /// Takes one step towards a stream that carries PDUs.
    fn login(&mut self) -> io::Result<Login> {
        Ok(Login::Done)
    }

    fn answer(&mut self, _is_accepted: bool) {}

    /// How far the login has come, for the log.
    fn stage(&self) -> &'static str {
        "waiting for a query"
    }

    /// The name that the router's software gives itself.
    fn banner(&self) -> Option<String> {
        None
    }

    /// Whether the router has yet to send its first byte.
    fn is_silent(&self) -> bool;

    /// The poll has found the socket readable.
    fn note_readable(&mut self) {}

    /// Moves bytes between the socket and the stream's own buffers, and says whether any moved.
    fn pump(&mut self) -> io::Result<bool> {
        Ok(false)
    }

    /// Appends what has arrived. Zero is the end of the router's input.
    fn read(&mut self, into: &mut Vec<u8>) -> io::Result<usize>;

    fn write(&mut self, chunk: &Chunk) -> io::Result<usize>;

    /// Whether the socket has taken all that was written.
    fn is_flushed(&self) -> bool {
        true
    }

    /// Tells the router that nothing more will come. What it sends afterwards may be counted but
    /// not kept.
    fn finish(&mut self);

    fn socket(&self) -> Option<BorrowedFd<'_>>;
}

/// The most that one `read` appends.
const READ_LEN: usize = 1024;

fn would_block<T>() -> io::Result<T> {
    Err(io::ErrorKind::WouldBlock.into())
}
