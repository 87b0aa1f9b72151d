//! Plain TCP, and the socket options that all transports share.

use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::net::SendFlags;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use super::{Chunk, READ_LEN, Stream, would_block};
use crate::config::{Binding, Dscp};

/// The kernel lowers this to net.core.somaxconn.
pub const BACKLOG: i32 = 65_535;
const KEEPALIVE_PROBES: u32 = 5;
/// Unsent bytes that the kernel may hold. Those of sendfile are pages that all routers share.
const UNSENT_SHARED: u32 = 1 << 20;
/// Half of this must exceed a segment, which is 64 KiB on loopback. Otherwise one that waits to be
/// filled would keep the socket from taking the bytes that fill it.
const UNSENT_COPIED: u32 = 132 << 10;

/// A socket that is bound but not yet listening. `[::]` takes IPv4 too unless `is_ipv6_only`.
pub fn bind(binding: Binding, is_ipv6_only: bool, is_shared: bool) -> io::Result<Socket> {
    let address = binding.address;
    let socket = unbound(binding)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(is_shared)?;
    if address.is_ipv6() {
        socket.set_only_v6(is_ipv6_only)?;
    }
    // An anycast or VRRP address may come later.
    if is_absent(binding) {
        if address.is_ipv6() {
            socket.set_freebind_v6(true)?
        } else {
            socket.set_freebind_v4(true)?
        }
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

fn unbound(Binding { address, device }: Binding) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if let Some(name) = device {
        let explain = |error: io::Error| io::Error::other(format!("device {name}: {error}"));
        socket.bind_device(Some(name.as_bytes())).map_err(explain)?;
    }
    Ok(socket)
}

pub fn is_on_device(socket: &Socket, device: Option<&str>) -> bool {
    // A link-local address binds its socket to a device by itself.
    device
        .is_none_or(|name| socket.device().is_ok_and(|own| own.as_deref() == Some(name.as_bytes())))
}

/// A listening socket passes it on to its connections.
pub fn set_dscp(socket: impl AsFd, dscp: Dscp) -> io::Result<()> {
    let class = dscp.traffic_class().into();
    if address_of(&socket).is_some_and(|address| address.is_ipv6()) {
        SockRef::from(&socket).set_tclass_v6(class)?;
    }
    SockRef::from(&socket).set_tos_v4(class)
}

/// Whether the host does not have the address.
pub fn is_absent(mut binding: Binding) -> bool {
    binding.address.set_port(0);
    let bound = unbound(binding).and_then(|socket| socket.bind(&binding.address.into()));
    bound.is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
}

pub fn address_of(socket: impl AsFd) -> Option<SocketAddr> {
    SockRef::from(&socket).local_addr().ok()?.as_socket()
}

pub fn listen(socket: Socket) -> io::Result<mio::net::TcpListener> {
    socket.set_nonblocking(true)?;
    socket.listen(BACKLOG)?;
    Ok(mio::net::TcpListener::from_std(socket.into()))
}

/// An IPv4 peer of an IPv6 socket, as IPv4.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

pub fn tune(socket: &TcpStream, keepalive: Duration, uses_sendfile: bool) -> io::Result<()> {
    let socket = SockRef::from(socket);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(if uses_sendfile { UNSENT_SHARED } else { UNSENT_COPIED })?;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(keepalive)
            .with_interval(keepalive)
            .with_retries(KEEPALIVE_PROBES),
    )
}

pub struct Tcp {
    socket: TcpStream,
    is_readable: bool,
    is_silent: bool,
}

impl Tcp {
    pub fn new(socket: TcpStream) -> Self {
        Tcp { socket, is_readable: true, is_silent: true }
    }
}

impl Stream for Tcp {
    fn is_silent(&self) -> bool {
        self.is_silent
    }

    fn note_readable(&mut self) {
        self.is_readable = true;
    }

    fn read(&mut self, into: &mut Vec<u8>) -> io::Result<usize> {
        if !self.is_readable {
            return would_block();
        }
        let mut buffer = [0; READ_LEN];
        let len = self.socket.read(&mut buffer).inspect_err(|_| self.is_readable = false)?;
        self.is_silent &= len == 0;
        into.extend(&buffer[..len]);
        Ok(len)
    }

    fn write(&mut self, chunk: &Chunk) -> io::Result<usize> {
        let Some((file, offset)) = chunk.file else {
            let more = if chunk.following > 0 { SendFlags::MORE } else { SendFlags::empty() };
            return Ok(rustix::net::send(&self.socket, chunk.bytes, SendFlags::NOSIGNAL | more)?);
        };
        let len = chunk.bytes.len().min(UNSENT_SHARED as usize);
        match rustix::fs::sendfile(&self.socket, file, Some(&mut (offset as u64)), len)? {
            0 => Err(io::Error::other("the blob's file was cut short")),
            sent => Ok(sent),
        }
    }

    fn finish(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    fn socket(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}
