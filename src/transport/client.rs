//! Blocking connections to other caches, for workers and commands.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::{SockRef, TcpKeepalive};

use super::pem::{self, Pem};
use super::ssh;
use crate::config::{Source, Url};

/// For each step of connecting and logging in, unless the source's timeout is shorter.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// An upstream that has vanished is noticed after four of these.
const KEEPALIVE: Duration = Duration::from_secs(10);

pub trait Connection {
    /// `WouldBlock` if nothing comes within `wait`; zero at the end.
    fn receive(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<usize>;

    fn send(&mut self, bytes: &[u8]) -> io::Result<()>;
}

pub fn connect(url: &Url, source: &Source) -> Result<Box<dyn Connection>> {
    let timeout = CONNECT_TIMEOUT.min(source.timeout().0);
    Ok(match url.scheme() {
        "ssh" => Box::new(ssh::client::connect(url, source, timeout)?),
        "tls" => Box::new(tls(url, source, timeout)?),
        _ => Box::new(tcp(url, timeout)?),
    })
}

pub(super) fn keep_alive(socket: &impl AsFd) -> io::Result<()> {
    let keepalive =
        TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE).with_retries(3);
    SockRef::from(socket).set_tcp_keepalive(&keepalive)
}

fn tcp(url: &Url, timeout: Duration) -> Result<TcpStream> {
    let mut outcome = Err(anyhow!("its name has no address"));
    for address in url.host_and_port()?.to_socket_addrs().context("cannot resolve its name")? {
        outcome = outcome
            .or_else(|_| TcpStream::connect_timeout(&address, timeout).context("cannot connect"));
    }
    let socket = outcome?;
    keep_alive(&socket)?;
    socket.set_nodelay(true)?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket)
}

fn tls(
    url: &Url,
    source: &Source,
    timeout: Duration,
) -> Result<StreamOwned<ClientConnection, TcpStream>> {
    let mut roots = RootCertStore::empty();
    match &source.ca_file {
        Some(path) => roots = Pem::read(path)?.roots()?,
        None => _ = roots.add_parsable_certificates(pem::system_roots()?),
    }
    let builder = ClientConfig::builder_with_provider(pem::provider())
        .with_safe_default_protocol_versions()?;
    let builder = builder.with_root_certificates(roots);
    let config = match source.client_cert.as_ref().zip(source.client_key.as_ref()) {
        Some((chain, key)) => {
            let own = Pem::read(chain)?.certified_by(&Pem::read(key)?)?;
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)))
        }
        None => builder.with_no_client_auth(),
    };
    let name = source.server_name.as_deref().unwrap_or(url.host_and_port()?.0).to_owned();
    let mut tls =
        ClientConnection::new(Arc::new(config), name.try_into().context("bad server-name")?)?;
    let (mut socket, start) = (tcp(url, timeout)?, Instant::now());
    socket.set_read_timeout(Some(timeout))?;
    while tls.is_handshaking() {
        ensure!(start.elapsed() < timeout, "the TLS handshake timed out");
        let step =
            if tls.wants_write() { tls.write_tls(&mut socket) } else { tls.read_tls(&mut socket) };
        ensure!(
            step.context("the TLS handshake failed")? > 0,
            "the cache closed the connection in the TLS handshake"
        );
        tls.process_new_packets()
            .inspect_err(|_| _ = tls.write_tls(&mut socket))
            .map_err(|error| anyhow::Error::msg(pem::explain(error.to_string())))
            .context("the TLS handshake failed")?;
    }
    Ok(StreamOwned::new(tls, socket))
}

impl Connection for TcpStream {
    fn receive(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<usize> {
        self.set_read_timeout(Some(wait))?;
        self.read(buffer)
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes)
    }
}

impl Connection for StreamOwned<ClientConnection, TcpStream> {
    fn receive(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<usize> {
        self.sock.set_read_timeout(Some(wait))?;
        self.read(buffer).or_else(|error| {
            if error.kind() == io::ErrorKind::UnexpectedEof { Ok(0) } else { Err(error) }
        })
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(bytes).and_then(|()| self.flush())
    }
}
