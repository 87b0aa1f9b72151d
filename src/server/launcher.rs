//! The launcher, as the server sees it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Stdio};

use rustix::process::{Pid, getpid, set_child_subreaper};
use serde::{Deserialize, Serialize};

use crate::confine::opener::Grants;
use crate::launcher::Request;
use crate::wire::{Attachment, Outgoing};
use crate::worker::messages::Command;

#[derive(Serialize, Deserialize)]
pub struct Launcher {
    socket: Attachment,
    /// Of the launcher and all workers.
    group: i32,
    #[serde(skip)]
    unsent: VecDeque<Outgoing>,
    #[serde(skip)]
    pub is_lost: bool,
}

impl Launcher {
    pub fn start() -> io::Result<Launcher> {
        set_child_subreaper(Some(getpid()))?;
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        // In a process group of their own, workers are spared a Ctrl-C that is meant for the
        // server.
        let process = process::Command::new(executable()?)
            .arg0("vrpd")
            .arg("launcher")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()?;
        let socket = OwnedFd::from(ours).into();
        Ok(Launcher { socket, group: process.id() as i32, unsent: VecDeque::new(), is_lost: false })
    }

    pub fn group(&self) -> Option<Pid> {
        Pid::from_raw(self.group)
    }

    /// Another handle on the same launcher.
    pub fn share(&self) -> Launcher {
        Launcher { socket: self.socket.clone(), unsent: VecDeque::new(), ..*self }
    }

    pub fn send(&mut self, request: &Request) {
        self.unsent.extend(Outgoing::new(request));
        self.flush();
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn flush(&mut self) {
        while let Some(message) = self.unsent.front_mut() {
            if let Err(error) = message.send(&self.socket.0) {
                self.is_lost =
                    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
                return;
            }
            self.unsent.pop_front();
        }
    }

    /// Gives the socket to a new worker. It does not block.
    pub fn start_worker(&mut self, label: &str) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        self.send(&Request::Start(label.into(), OwnedFd::from(theirs).into()));
        Ok(ours)
    }

    /// Gives the socket to a new opener, for a worker to use. It ends when that is closed.
    pub fn start_opener(&mut self, grants: Grants) -> io::Result<Attachment> {
        let socket = self.start_worker("opener")?;
        Outgoing::new(&Command::Open(grants))?.send(&socket)?;
        socket.set_nonblocking(false)?;
        Ok(OwnedFd::from(socket).into())
    }

    /// Closes a status socket, whoever else still holds it, and has its file removed.
    pub fn remove_socket(&mut self, path: PathBuf, socket: Attachment) {
        let _ = rustix::net::shutdown(&socket.0, rustix::net::Shutdown::Both);
        self.send(&Request::RemoveSocket(path));
    }

    /// It ends once it has done all that was asked.
    pub fn dismiss(&self) {
        let _ = rustix::net::shutdown(&self.socket.0, rustix::net::Shutdown::Write);
    }
}

/// Under valgrind /proc/self/exe leads to valgrind, which corrects it only for those who read it.
fn executable() -> io::Result<PathBuf> {
    let is_valgrind =
        std::env::var("LD_PRELOAD").is_ok_and(|libraries| libraries.contains("/vgpreload_core"));
    if is_valgrind { std::env::current_exe() } else { Ok("/proc/self/exe".into()) }
}
