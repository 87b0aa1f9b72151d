//! The status socket: HTTP in the same loop as the routers, a slice at a time.

mod client;
mod control;
mod http;
pub mod model;
mod report;
mod routes;

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use rustix::net::SocketFlags;
use slab::Slab;
use socket2::{Domain, SockAddr, Socket, Type};

use super::Server;
use super::token::Key;
use crate::config::Config;
use client::Client;

/// Beyond this, the client that is closest to its deadline makes room.
const MAX_CLIENTS: usize = 16;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct StatusServer {
    socket: OwnedFd,
    path: PathBuf,
    accept_at: Option<Instant>,
    clients: Slab<Client>,
}

impl StatusServer {
    pub fn bind(config: &Config, registry: &Registry) -> Result<StatusServer> {
        let path = config.socket();
        let socket =
            bind_unix(&path).with_context(|| format!("cannot make the status socket {}", path.display()))?;
        registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            Key::StatusListener(0).into(),
            Interest::READABLE,
        )?;
        Ok(StatusServer { socket, path, accept_at: None, clients: Slab::new() })
    }

    pub fn on_event(&mut self, key: Key, now: Instant) {
        match key {
            Key::StatusClient(key) => {
                self.clients.get_mut(key).into_iter().for_each(|client| client.is_ready = true)
            }
            _ => self.accept_at = Some(now),
        }
    }

    pub fn next_work(&self, now: Instant) -> Option<Instant> {
        let clients =
            self.clients.iter().map(|(_, client)| if client.is_ready { now } else { client.deadline });
        clients.chain(self.accept_at).min()
    }

    pub fn run(&mut self, server: &mut Server, now: Instant) {
        if self.accept_at.is_some_and(|at| at <= now) {
            self.accept_at = match self.accept(server.poll.registry(), now) {
                Ok(()) => Some(now),
                Err(error) if error.kind() == ErrorKind::WouldBlock => None,
                Err(_) => Some(now + ACCEPT_PAUSE),
            };
        }
        self.clients.retain(|_, client| client.step(server, now));
    }

    fn accept(&mut self, registry: &Registry, now: Instant) -> std::io::Result<()> {
        let socket = rustix::net::accept_with(&self.socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
        if self.clients.len() >= MAX_CLIENTS
            && let Some((oldest, _)) = self.clients.iter().min_by_key(|(_, client)| client.deadline)
        {
            self.clients.remove(oldest);
        }
        let token = Key::StatusClient(self.clients.vacant_key()).into();
        registry.register(
            &mut SourceFd(&socket.as_raw_fd()),
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        self.clients.insert(Client::new(socket, now));
        Ok(())
    }
}

impl Drop for StatusServer {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn bind_unix(path: &Path) -> Result<OwnedFd> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    if let Ok(old) = fs::symlink_metadata(path) {
        ensure!(old.file_type().is_socket(), "another kind of file is in its place");
        ensure!(UnixStream::connect(path).is_err(), "another process listens on it");
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path).context("set [status] socket to a shorter path")?)?;
    // Nobody can connect before it listens.
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    socket.listen(128)?;
    Ok(socket.into())
}
