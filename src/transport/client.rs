//! Blocking connections to other caches, for workers and commands.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::pem::{self, Pem};
use super::{signature, ssh};
use crate::config::{Source, Url};
use crate::confine::opener;
use crate::format::text;

/// For each step of connecting and logging in, unless the source's timeout is shorter.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(60);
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
        _ => Box::new(tcp(url, source, timeout)?),
    })
}

pub(super) fn tcp(url: &Url, source: &Source, timeout: Duration) -> Result<TcpStream> {
    let secret =
        source.tcp_key.as_ref().map(|key| key.bytes(|path| text::read_file(path))).transpose()?;
    let mut outcome = Err(anyhow!("its name has no address"));
    let (host, port) = url.host_and_port();
    for address in
        opener::resolve(host, port, RESOLVE_TIMEOUT).context("cannot resolve its name")?
    {
        outcome = outcome.or_else(|_| dial(address, secret.as_deref(), timeout));
    }
    let socket = outcome?;
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
    socket.set_tcp_keepalive(&keepalive.with_retries(3))?;
    socket.set_tcp_nodelay(true)?;
    socket.set_write_timeout(Some(timeout))?;
    Ok(socket.into())
}

/// With a `secret`, the connection is signed with TCP-MD5.
fn dial(address: SocketAddr, secret: Option<&[u8]>, timeout: Duration) -> Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if let Some(secret) = secret {
        signature::replace(&socket, address, &[], &[signature::Key::md5(address.ip(), secret)])?;
    }
    match socket.connect_timeout(&address.into(), timeout) {
        Ok(()) => Ok(socket),
        // The kernel at the other end ignores a wrong signature.
        Err(error) if secret.is_some() && error.kind() == io::ErrorKind::TimedOut => {
            bail!("cannot connect: {error}; the cache may have another tcp-key, or none")
        }
        Err(error) => Err(error).context("cannot connect"),
    }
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
    let name = source.server_name.as_deref().unwrap_or(url.host_and_port().0).to_owned();
    let mut tls =
        ClientConnection::new(Arc::new(config), name.try_into().context("bad server-name")?)?;
    let (mut socket, start) = (tcp(url, source, timeout)?, Instant::now());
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
