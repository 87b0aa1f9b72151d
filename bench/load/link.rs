//! A router's non-blocking byte stream, over TCP or SSH.

use anyhow::{Context, Result, bail, ensure};
use libssh_rs::{AuthStatus, Channel, Session, SshKey, SshOption, SshResult};
use mio::{Interest, net::TcpStream};
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, IntoRawFd, RawFd};
use std::path::PathBuf;

/// libssh takes 4 KiB from the socket per call and yields nothing before a packet, often 32 KiB, is
/// whole.
const READS_PER_PACKET: usize = 10;

pub const USUAL_CIPHER: &str = "aes128-gcm@openssh.com";

#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    /// Plain TCP without one.
    pub login: Option<Login>,
}

#[derive(Clone)]
pub struct Login {
    pub user: String,
    pub key: PathBuf,
    pub cipher: &'static str,
}

pub enum Link {
    Tcp { stream: TcpStream, open: bool },
    Ssh(Ssh),
}

pub struct Ssh {
    channel: Option<Channel>,
    session: Session,
    key: SshKey,
    step: Step,
}

#[derive(Clone, Copy)]
enum Step {
    Connect,
    Authenticate,
    OpenChannel,
    Subsystem,
    Open,
}

impl Link {
    pub fn connect(target: &Target) -> Result<Self> {
        let stream = TcpStream::connect(target.address)?;
        stream.set_nodelay(true)?;
        Ok(match &target.login {
            Some(login) => Self::Ssh(Ssh::start(stream, target.address, login)?),
            None => Self::Tcp { stream, open: false },
        })
    }

    /// Takes the handshake as far as it goes; true once queries can be sent.
    pub fn open(&mut self) -> Result<bool> {
        match self {
            Self::Ssh(ssh) => ssh.open(),
            Self::Tcp { stream, open } => {
                if let Some(error) = stream.take_error()? {
                    return Err(error.into());
                }
                *open = stream.peer_addr().is_ok();
                Ok(*open)
            }
        }
    }

    /// Returns 0 when nothing is waiting. `bulk` says that much more is expected.
    pub fn read(&mut self, buffer: &mut [u8], bulk: bool) -> Result<usize> {
        match self {
            Self::Ssh(ssh) => ssh.read(buffer, if bulk { READS_PER_PACKET } else { 1 }),
            Self::Tcp { stream, .. } => match stream.read(buffer) {
                Ok(0) => bail!("the cache closed the connection"),
                Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
                result => Ok(result?),
            },
        }
    }

    /// A router has one short query under way at most, so there is always room for it.
    pub fn send(&mut self, query: &[u8]) -> Result<()> {
        match self {
            Self::Tcp { stream, .. } => stream.write_all(query)?,
            Self::Ssh(ssh) => ssh.channel().stdin().write_all(query)?,
        }
        Ok(())
    }

    pub fn waits_for(&self) -> (RawFd, Interest) {
        let (fd, write) = match self {
            Self::Tcp { stream, open } => (stream.as_raw_fd(), !open),
            Self::Ssh(ssh) => (ssh.session.as_raw_fd(), ssh.session.get_poll_state().1),
        };
        (fd, if write { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE })
    }
}

impl Ssh {
    /// The socket is made outside libssh for TCP_NODELAY, without which a login waits 40 ms for an
    /// ACK.
    fn start(stream: TcpStream, address: SocketAddr, login: &Login) -> Result<Self> {
        let session = Session::new()?;
        let key = SshKey::from_privkey_file(&login.key.to_string_lossy(), None)
            .with_context(|| format!("cannot read the private key {}", login.key.display()))?;
        for option in [
            SshOption::ProcessConfig(false),
            SshOption::Hostname(address.ip().to_string()),
            SshOption::Socket(stream.into_raw_fd()),
            SshOption::User(Some(login.user.clone())),
            SshOption::KnownHosts(Some("/dev/null".into())),
            SshOption::GlobalKnownHosts(Some("/dev/null".into())),
            SshOption::CiphersCS(login.cipher.into()),
            SshOption::CiphersSC(login.cipher.into()),
        ] {
            session.set_option(option)?;
        }
        session.set_blocking(false);
        let mut ssh = Self { channel: None, session, key, step: Step::Connect };
        ssh.open()?;
        Ok(ssh)
    }

    fn channel(&self) -> &Channel {
        self.channel.as_ref().expect("made at login")
    }

    fn open(&mut self) -> Result<bool> {
        loop {
            self.step = match self.step {
                Step::Connect if done(self.session.connect())? => Step::Authenticate,
                Step::Authenticate if self.authenticate()? => {
                    self.channel = Some(self.session.new_channel()?);
                    Step::OpenChannel
                }
                Step::OpenChannel if done(self.channel().open_session())? => Step::Subsystem,
                Step::Subsystem if done(self.channel().request_subsystem("rpki-rtr"))? => {
                    Step::Open
                }
                Step::Open => return Ok(true),
                _ => return Ok(false),
            };
        }
    }

    fn authenticate(&self) -> Result<bool> {
        match self.session.userauth_publickey(None, &self.key)? {
            AuthStatus::Success => Ok(true),
            AuthStatus::Again => Ok(false),
            _ => bail!("the cache refused the key"),
        }
    }

    fn read(&self, buffer: &mut [u8], attempts: usize) -> Result<usize> {
        for _ in 0..attempts {
            let length = self.channel().read_nonblocking(buffer, false)?;
            if length > 0 {
                return Ok(length);
            }
        }
        ensure!(
            self.session.is_connected() && !self.channel().is_eof(),
            "the cache closed the session"
        );
        Ok(0)
    }
}

fn done(result: SshResult<()>) -> Result<bool> {
    match result {
        Err(libssh_rs::Error::TryAgain) => Ok(false),
        result => Ok(result.map(|()| true)?),
    }
}
