//! A router on any transport that takes a refusal calmly.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::IntoRawFd;

use libssh_rs::{AuthStatus, Session, SshKey, SshOption};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, Socket, Type};

use crate::support::certs::{Authority, Identity, provider};
use crate::support::router::{Answer, Query, Router};
use crate::support::ssh::Key;
use crate::support::{DEADLINE, pdu};

#[derive(Clone, Copy)]
pub enum Via<'a> {
    Tcp,
    Anonymous,
    Key(&'a Key),
    Password(&'a str, &'a str),
    /// Whom the router trusts, and what it shows.
    Tls(&'a Authority, Option<&'a Identity>),
}

impl Via<'_> {
    pub fn transport(&self) -> &'static str {
        match self {
            Via::Tcp => "tcp",
            Via::Tls(..) => "tls",
            _ => "ssh",
        }
    }
}

pub trait Duplex: Read + Write {}
impl<T: Read + Write> Duplex for T {}

pub type Client = Router<Wire>;

/// A stream whose first byte can be awaited without losing it.
pub struct Wire {
    stream: Box<dyn Duplex>,
    first: Option<u8>,
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.first.take() {
            Some(byte) => (&[byte][..]).read(buffer),
            None => self.stream.read(buffer),
        }
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

pub fn bound(from: &str) -> Socket {
    let from = SocketAddr::new(from.parse::<IpAddr>().unwrap(), 0);
    let socket = Socket::new(Domain::for_address(from), Type::STREAM, None).unwrap();
    socket.bind(&from.into()).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.set_tcp_nodelay(true).unwrap();
    socket
}

pub fn dial(from: &str, to: SocketAddr) -> TcpStream {
    let socket = bound(from);
    socket.connect(&to.into()).unwrap();
    socket.into()
}

pub fn handshake(socket: TcpStream) -> Option<Session> {
    let session = Session::new().unwrap();
    for option in [
        SshOption::ProcessConfig(false),
        SshOption::Hostname("127.0.0.1".into()),
        SshOption::KnownHosts(Some("/dev/null".into())),
        SshOption::GlobalKnownHosts(Some("/dev/null".into())),
        SshOption::Timeout(DEADLINE),
        SshOption::Socket(socket.into_raw_fd()),
    ] {
        session.set_option(option).unwrap();
    }
    session.connect().ok().map(|()| session)
}

pub fn log_in(socket: TcpStream, via: Via) -> Option<Session> {
    let session = handshake(socket)?;
    let status = match via {
        Via::Key(key) => {
            let key = SshKey::from_privkey_file(key.path.to_str().unwrap(), None).unwrap();
            session.userauth_publickey(Some("rpki"), &key)
        }
        Via::Password(user, password) => session.userauth_password(Some(user), Some(password)),
        _ => session.userauth_none(Some("rpki")),
    };
    (status.ok()? == AuthStatus::Success).then_some(session)
}

pub fn open(socket: TcpStream, via: Via) -> Option<Box<dyn Duplex>> {
    Some(match via {
        Via::Tcp => Box::new(socket),
        Via::Tls(trusted, own) => {
            let config = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions();
            let config = config.unwrap().with_root_certificates(trusted.roots());
            let config = match own {
                None => config.with_no_client_auth(),
                Some(own) => {
                    let chain = vec![CertificateDer::from_pem_slice(own.cert.as_bytes()).unwrap()];
                    let key = PrivateKeyDer::from_pem_slice(own.key.as_bytes()).unwrap();
                    config.with_client_auth_cert(chain, key).unwrap()
                }
            };
            let tls =
                ClientConnection::new(config.into(), "cache.example".try_into().unwrap()).unwrap();
            Box::new(StreamOwned::new(tls, socket))
        }
        _ => Box::new(crate::support::ssh::Libssh::try_open(&log_in(socket, via)?)?),
    })
}

/// A version 2 router that has loaded its table, unless the cache hung up without a byte of RTR.
pub fn enter(socket: TcpStream, via: Via) -> Option<Client> {
    let (mut stream, mut first) = (open(socket, via)?, [0]);
    let asked = stream.write_all(&pdu::reset_query(2)).and_then(|()| stream.flush());
    if let Err(error) = asked.and_then(|()| stream.read_exact(&mut first)) {
        assert!(!matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock), "no verdict");
        return None;
    }
    let mut router = Router::new(Wire { stream, first: Some(first[0]) }, 2);
    let answer = router.answer(Query::Reset);
    assert!(matches!(answer, Answer::Data(_)), "{answer:?}");
    Some(router)
}
