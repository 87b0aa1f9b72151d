//! The sockets that status clients connect to.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mio::net::UnixStream;
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use rustix::net::SocketFlags;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::Config;
use crate::server::ports::Ports;
use crate::server::token::Key;
use crate::transport::tcp;

#[derive(Clone, PartialEq, Eq)]
enum Address {
    Unix(PathBuf),
    Tcp(SocketAddr),
}

struct StatusListener {
    address: Address,
    socket: OwnedFd,
}

/// The Unix socket, and the TCP one if there is one.
#[derive(Default)]
pub struct StatusListeners {
    listeners: [Option<StatusListener>; 2],
    /// With the port that the system chose, if it was left to.
    pub http: Option<SocketAddr>,
}

/// For each door, what is to take its place if anything is.
pub struct Change([Option<Option<StatusListener>>; 2], u32);

impl StatusListeners {
    pub fn prepare(&self, config: &Config, ports: &mut Ports) -> Result<Change> {
        let wanted = [Some(Address::Unix(config.socket())), config.status.http.map(Address::Tcp)];
        let mut change =
            Change([None, None], if config.status.group_access { 0o660 } else { 0o600 });
        for ((listener, wanted), new) in self.listeners.iter().zip(wanted).zip(&mut change.0) {
            if listener.as_ref().map(|listener| &listener.address) != wanted.as_ref() {
                *new = Some(
                    wanted
                        .map(|address| StatusListener::open(address, config, ports))
                        .transpose()?,
                );
            }
        }
        Ok(change)
    }

    pub fn commit(&mut self, Change(changes, mode): Change, registry: &Registry) {
        for (listener, new) in self
            .listeners
            .iter_mut()
            .zip(changes)
            .filter_map(|(listener, new)| Some((listener, new?)))
        {
            if let Some(old) = std::mem::replace(listener, new) {
                let _ = registry.deregister(&mut SourceFd(&old.socket.as_raw_fd()));
            }
            if let Some(StatusListener { socket, .. }) = listener
                && let Err(error) = registry.register(
                    &mut SourceFd(&socket.as_raw_fd()),
                    Key::StatusListeners.into(),
                    Interest::READABLE,
                )
            {
                log::error!("cannot poll the status socket: {error}");
            }
        }
        if let Some(StatusListener { address: Address::Unix(path), .. }) = &self.listeners[0] {
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(mode));
        }
        let http = self.listeners[1].as_ref().and_then(|listener| {
            socket2::SockRef::from(&listener.socket).local_addr().ok()?.as_socket()
        });
        if let Some(address) = http.filter(|_| http != self.http) {
            log::info!("status and metrics at http://{address}");
        }
        self.http = http;
    }

    /// A connection from each door that has one, and whether that door is the Unix socket.
    pub(super) fn accept(&self) -> impl Iterator<Item = io::Result<(OwnedFd, bool)>> {
        self.listeners.iter().flatten().filter_map(|listener| {
            match rustix::net::accept_with(
                &listener.socket,
                SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
            ) {
                Err(rustix::io::Errno::WOULDBLOCK) => None,
                accepted => Some(
                    accepted
                        .map(|socket| (socket, matches!(listener.address, Address::Unix(_))))
                        .map_err(Into::into),
                ),
            }
        })
    }
}

impl StatusListener {
    fn open(address: Address, config: &Config, ports: &mut Ports) -> Result<StatusListener> {
        let socket = match &address {
            Address::Unix(path) => bind_unix(path)
                .with_context(|| format!("cannot make the status socket {}", path.display()))?,
            Address::Tcp(address) => tcp::listen(ports.take(*address, config)?)?.into(),
        };
        Ok(StatusListener { address, socket })
    }
}

impl Drop for StatusListener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

fn bind_unix(path: &Path) -> Result<OwnedFd> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    if let Ok(old) = fs::symlink_metadata(path) {
        ensure!(old.file_type().is_socket(), "another kind of file is in its place");
        let is_dead =
            UnixStream::connect(path).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
        ensure!(is_dead, "another process listens on it");
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path).context("set [status] socket to a shorter path")?)?;
    // Nobody can connect before it listens.
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    socket.listen(128)?;
    Ok(socket.into())
}
