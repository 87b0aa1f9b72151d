//! HAProxy's PROXY protocol, versions 1 and 2: a balancer's word on whose connection this is.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};

use ppp::{PartialResult, v1, v2};

use super::{Chunk, Login, Stream, would_block};

/// Room for the addresses and for what balancers add.
const MAX_HEADER_LEN: usize = 2048;

/// A connection from a balancer, until its header has been read.
pub struct Proxied {
    socket: Option<TcpStream>,
    is_silent: bool,
}

/// The length of the header and the router that it names, or nothing while it is incomplete.
/// A balancer's own health check names none.
pub fn parse(input: &[u8]) -> Result<Option<(usize, Option<SocketAddr>)>, &'static str> {
    const BAD: &str = "the balancer sent no valid PROXY header";
    if input.first() == Some(&b'P') {
        let Some(end) = input.iter().position(|&byte| byte == b'\n') else {
            return if input.len() < 107 { Ok(None) } else { Err(BAD) };
        };
        let line = str::from_utf8(&input[..=end]).ok().filter(|line| line.is_ascii()).ok_or(BAD)?;
        let router = match v1::Header::try_from(line).map_err(|_| BAD)?.addresses {
            v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Unknown => None,
        };
        return Ok(Some((end + 1, router)));
    }
    if !input.starts_with(&v2::PROTOCOL_PREFIX[..input.len().min(v2::PROTOCOL_PREFIX.len())]) {
        return Err(BAD);
    }
    let header = match v2::Header::try_from(input) {
        Err(error) if error.is_incomplete() && input.len() < MAX_HEADER_LEN => return Ok(None),
        header => header.map_err(|_| BAD)?,
    };
    let router = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => {
            Some((ends.source_address, ends.source_port).into())
        }
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => {
            Some((ends.source_address, ends.source_port).into())
        }
        _ => None,
    };
    Ok(Some((header.len(), router)))
}

impl Proxied {
    pub fn new(socket: TcpStream) -> Self {
        Proxied { socket: Some(socket), is_silent: true }
    }
}

impl Stream for Proxied {
    /// Peeks, so as to leave every byte after the header to the next transport.
    fn login(&mut self) -> io::Result<Login> {
        let mut socket = self.socket.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        let mut buffer = [0; MAX_HEADER_LEN];
        let len = match socket.peek(&mut buffer) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(Login::Waiting),
            peeked => peeked?,
        };
        self.is_silent &= len == 0;
        let Some((len, router)) = parse(&buffer[..len]).map_err(io::Error::other)? else {
            return Ok(Login::Waiting);
        };
        io::Read::read_exact(&mut socket, &mut buffer[..len])?;
        Ok(self.socket.take().map_or(Login::Waiting, |socket| Login::Relayed(socket, router)))
    }

    fn stage(&self) -> &'static str {
        "waiting for the PROXY header"
    }

    fn is_silent(&self) -> bool {
        self.is_silent
    }

    fn read(&mut self, _: &mut Vec<u8>) -> io::Result<usize> {
        would_block()
    }

    fn write(&mut self, _: &Chunk) -> io::Result<usize> {
        would_block()
    }

    fn finish(&mut self) {}

    fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().map(AsFd::as_fd)
    }
}
