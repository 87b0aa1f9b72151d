//! The sockets that status clients connect to.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use mio::net::TcpListener;
use mio::unix::SourceFd;
use mio::{Interest, Registry};
use rustix::net::SocketFlags;

use crate::config::Config;
use crate::launcher::Request;
use crate::server::launcher::Launcher;
use crate::server::token::Key;
use crate::wire::Attachment;

/// The Unix socket and the TCP one, each with its place in the configuration.
#[derive(Default)]
pub struct StatusListeners {
    unix: Option<(PathBuf, Attachment)>,
    tcp: Option<(SocketAddr, TcpListener)>,
}

impl StatusListeners {
    pub fn unix(&self) -> Option<(&Path, &Attachment)> {
        self.unix.as_ref().map(|(path, socket)| (path.as_path(), socket))
    }

    pub fn tcp(&self) -> Option<(SocketAddr, BorrowedFd<'_>)> {
        self.tcp.as_ref().map(|(address, socket)| (*address, socket.as_fd()))
    }

    /// With the port that the system chose, if it was left to.
    pub fn http(&self) -> Option<SocketAddr> {
        self.tcp.as_ref()?.1.local_addr().ok()
    }

    /// `new` is the socket at the configuration's path, unless that is the present one or could not
    /// be made.
    pub fn set_unix(
        &mut self,
        config: &Config,
        new: Option<Attachment>,
        launcher: &mut Launcher,
        registry: &Registry,
    ) {
        let path = config.socket();
        if new.is_none() && self.unix().is_some_and(|(own, _)| own == path) {
            return launcher.send(&Request::ShareSocket(path, config.status.group_access));
        }
        self.unix().into_iter().for_each(|(_, old)| deregister(old.0.as_fd(), registry));
        self.close(launcher);
        new.iter().for_each(|socket| register(socket.0.as_fd(), registry));
        self.unix = new.map(|socket| (path, socket));
    }

    pub fn set_tcp(&mut self, new: Option<(SocketAddr, TcpListener)>, registry: &Registry) {
        self.tcp().into_iter().for_each(|(_, old)| deregister(old, registry));
        self.tcp = new;
        self.tcp().into_iter().for_each(|(_, new)| register(new, registry));
        self.http().into_iter().for_each(|at| log::info!("status and metrics at http://{at}"));
    }

    /// Closes the Unix socket, and has its file removed.
    pub fn close(&mut self, launcher: &mut Launcher) {
        if let Some((path, socket)) = self.unix.take() {
            launcher.remove_socket(path, socket);
        }
    }

    /// A connection from each socket that has one, and whether that is the Unix socket.
    pub(super) fn accept(&self) -> impl Iterator<Item = io::Result<(OwnedFd, bool)>> {
        let unix = self.unix().map(|(_, socket)| (socket.0.as_fd(), true));
        let tcp = self.tcp().map(|(_, socket)| (socket, false));
        unix.into_iter().chain(tcp).filter_map(
            |(listener, is_local)| match rustix::net::accept_with(
                listener,
                SocketFlags::NONBLOCK | SocketFlags::CLOEXEC,
            ) {
                Err(rustix::io::Errno::WOULDBLOCK) => None,
                accepted => Some(accepted.map(|socket| (socket, is_local)).map_err(Into::into)),
            },
        )
    }
}

fn register(socket: BorrowedFd, registry: &Registry) {
    let token = Key::StatusListeners.into();
    if let Err(error) =
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE)
    {
        log::error!("cannot poll the status socket: {error}");
    }
}

fn deregister(socket: BorrowedFd, registry: &Registry) {
    let _ = registry.deregister(&mut SourceFd(&socket.as_raw_fd()));
}
