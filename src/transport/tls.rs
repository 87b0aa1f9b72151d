//! TLS, through rustls.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ServerConfig, ServerConnection};

use super::certificate::first_expiry;
use super::pem::{self, Pem};
use super::{Chunk, Credential, Login, READ_LEN, Stream, would_block};
use crate::config::{Listen, LoadedConfig};
use crate::payload::Timestamp;

/// Two full records.
const WRITE_LEN: usize = 32 << 10;

/// How one listener presents itself, and whom it trusts.
pub struct Host {
    /// Of its own chain, and of the clients' CA certificates.
    pub expiry: [Option<Timestamp>; 2],
    config: Arc<ServerConfig>,
    clients: Option<(Arc<dyn ClientCertVerifier>, Vec<CertificateDer<'static>>)>,
}

impl Host {
    pub fn new(listen: &Listen, loaded: &LoadedConfig) -> Result<Host> {
        let read = |path| anyhow::Ok(Pem::new(path, loaded.text(path)?));
        let chain = listen.certificate.as_deref().context("there is no certificate")?;
        let own = read(chain)?.certified_by(&read(listen.key.as_deref().unwrap_or(chain))?)?;
        let clients = listen.client_ca.as_deref().map(|path| {
            let authorities = read(path)?;
            let verifier = WebPkiClientVerifier::builder_with_provider(
                authorities.roots()?.into(),
                pem::provider(),
            );
            anyhow::Ok((verifier.build()?, authorities.certificates()?))
        });
        let clients = clients.transpose()?;
        let expiry = [
            first_expiry(&own.cert),
            clients.as_ref().and_then(|(_, authorities)| first_expiry(authorities)),
        ];
        let verifier = clients
            .as_ref()
            .map_or_else(WebPkiClientVerifier::no_client_auth, |(verifier, _)| verifier.clone());
        let mut config = ServerConfig::builder_with_provider(pem::provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(own)));
        // Sessions last for months, so resumption would save nothing and skip the check of a
        // certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Host { expiry, config: Arc::new(config), clients })
    }

    /// RFC 8210 section 9.2. `checked_by` has verified the chain; it is verified again only if this
    /// host trusts less.
    pub fn admit(
        &self,
        chain: &[CertificateDer],
        address: IpAddr,
        checked_by: &Host,
    ) -> Result<(), String> {
        let Some((verifier, authorities)) = &self.clients else { return Ok(()) };
        let (own, rest) = chain.split_first().ok_or("it has shown no certificate")?;
        if !checked_by
            .clients
            .as_ref()
            .is_some_and(|(_, old)| old.iter().all(|old| authorities.contains(old)))
        {
            let verified = verifier.verify_client_cert(own, rest, UnixTime::now());
            verified.map_err(|error| format!("its certificate is no longer trusted: {error}"))?;
        }
        ParsedCertificate::try_from(own)
            .and_then(|own| {
                rustls::client::verify_server_name(&own, &ServerName::IpAddress(address.into()))
            })
            .map_err(|_| format!("its certificate has no iPAddress of {address}"))
    }
}

pub struct Tls {
    socket: TcpStream,
    tls: ServerConnection,
    is_readable: bool,
    is_silent: bool,
    /// Once close_notify is queued, rustls gets no more input: a fault in it would call for a
    /// second alert.
    is_finished: bool,
    verdict: Option<bool>,
}

impl Tls {
    pub fn accept(host: &Host, socket: TcpStream) -> io::Result<Tls> {
        let tls = ServerConnection::new(host.config.clone()).map_err(io::Error::other)?;
        Ok(Tls {
            socket,
            tls,
            is_readable: true,
            is_silent: true,
            is_finished: false,
            verdict: None,
        })
    }

    fn send(&mut self) -> io::Result<bool> {
        match self.tls.wants_write().then(|| self.tls.write_tls(&mut self.socket)) {
            Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => Err(error),
            sent => Ok(matches!(sent, Some(Ok(1..)))),
        }
    }

    fn receive(&mut self) -> io::Result<bool> {
        if self.is_finished || !self.is_readable || !self.tls.wants_read() {
            return Ok(false);
        }
        let read = self.tls.read_tls(&mut self.socket);
        self.is_readable = matches!(read, Ok(1..));
        match read {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Ok(0) if self.tls.is_handshaking() => return Err(ErrorKind::UnexpectedEof.into()),
            read => self.is_silent &= read? == 0,
        }
        if let Err(error) = self.tls.process_new_packets() {
            // The alert that tells the router why.
            let _ = self.send();
            return Err(io::Error::other(error));
        }
        Ok(true)
    }
}

impl Stream for Tls {
    fn login(&mut self) -> io::Result<Login> {
        Ok(match self.verdict {
            Some(true) => Login::Done,
            Some(false) => return Err(io::Error::other("refused")),
            None if !self.tls.is_handshaking() => Login::Asks(Credential::Certificate(
                self.tls.peer_certificates().unwrap_or_default().to_vec(),
            )),
            None => {
                if self.pump()? {
                    Login::Working
                } else {
                    Login::Waiting
                }
            }
        })
    }

    fn answer(&mut self, is_accepted: bool) {
        self.verdict = Some(is_accepted);
    }

    fn stage(&self) -> &'static str {
        if self.tls.is_handshaking() { "in the TLS handshake" } else { "after the TLS handshake" }
    }

    fn is_silent(&self) -> bool {
        self.is_silent
    }

    fn note_readable(&mut self) {
        self.is_readable = true;
    }

    fn pump(&mut self) -> io::Result<bool> {
        Ok(self.receive()? | self.send()?)
    }

    fn read(&mut self, into: &mut Vec<u8>) -> io::Result<usize> {
        let mut buffer = [0; READ_LEN];
        if self.is_finished {
            return self.socket.read(&mut buffer);
        }
        let len = match self.tls.reader().read(&mut buffer) {
            // PDUs carry their own lengths, so a missing close_notify hides nothing.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => 0,
            read => read?,
        };
        into.extend(&buffer[..len]);
        Ok(len)
    }

    fn write(&mut self, chunk: &Chunk) -> io::Result<usize> {
        if self.tls.wants_write() {
            return would_block();
        }
        let written = self.tls.writer().write(&chunk.bytes[..chunk.bytes.len().min(WRITE_LEN)])?;
        self.send().map(|_| written)
    }

    fn is_flushed(&self) -> bool {
        !self.tls.wants_write()
    }

    fn finish(&mut self) {
        self.is_finished = true;
        self.tls.send_close_notify();
    }

    fn socket(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}
