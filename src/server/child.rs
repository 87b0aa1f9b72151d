//! One worker process, as the server sees it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Stdio};

use mio::net::UnixStream;
use mio::{Interest, Registry, Token};

use crate::worker::messages::{Command, Report};
use crate::worker::wire::{Incoming, Outgoing};

const MAX_REPORT_LEN: usize = 64 << 20;
const MAX_REPORT_FILES: usize = 1024;
const READS_PER_TURN: usize = 16;

pub struct Child {
    process: process::Child,
    socket: UnixStream,
    unsent: VecDeque<Outgoing>,
    received: Incoming,
    unacknowledged: usize,
    /// Whether there may be more to read.
    pub is_readable: bool,
}

impl Child {
    pub fn spawn(label: &str, token: Token, registry: &Registry) -> io::Result<Child> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let mut socket = UnixStream::from_std(ours);
        registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        // In a process group of its own, it is spared a Ctrl-C that is meant for the server.
        let process = process::Command::new(executable()?)
            .arg0("vrpd")
            .args(["worker", "--", label])
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Child {
            process,
            socket,
            unsent: VecDeque::new(),
            received: Incoming::default(),
            unacknowledged: 0,
            is_readable: false,
        })
    }

    pub fn send(&mut self, command: &Command) {
        if matches!(command, Command::Close(_)) && !self.unsent.is_empty() {
            return;
        }
        match Outgoing::new(command) {
            Ok(message) => {
                self.unsent.push_back(message);
                self.unacknowledged += usize::from(command.is_acknowledged());
                self.flush();
            }
            Err(error) => log::error!("cannot instruct a worker: {error}"),
        }
    }

    /// Whether every command has had its effect.
    pub fn is_idle(&self) -> bool {
        self.unacknowledged == 0
    }

    fn flush(&mut self) {
        while self.unsent.front_mut().is_some_and(|message| message.send(&self.socket).is_ok()) {
            self.unsent.pop_front();
        }
    }

    /// Adds the reports that have come. An error means that the worker is of no more use.
    pub fn receive(&mut self, reports: &mut Vec<Report>) -> io::Result<()> {
        self.flush();
        for _ in 0..READS_PER_TURN {
            match self.received.receive(&self.socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.is_readable = false;
                    break;
                }
                received => received?,
            }
            while let Some(report) = self.received.next()? {
                match report {
                    Report::Done => self.unacknowledged = self.unacknowledged.saturating_sub(1),
                    report => reports.push(report),
                }
            }
            let (bytes, files) = self.received.backlog();
            if bytes > MAX_REPORT_LEN || files > MAX_REPORT_FILES {
                return Err(io::Error::other("its report is too long"));
            }
        }
        Ok(())
    }

    /// Kills the worker and what it has started. The caller waits for it.
    pub fn kill(self) -> process::Child {
        let group = rustix::process::Pid::from_child(&self.process);
        let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
        self.process
    }
}

/// Through /proc it is this very build, even after an upgrade has replaced the file.
/// Under valgrind that link leads to valgrind, which corrects it only for those who read it.
fn executable() -> io::Result<PathBuf> {
    let is_valgrind =
        std::env::var("LD_PRELOAD").is_ok_and(|libraries| libraries.contains("/vgpreload_core"));
    if is_valgrind { std::env::current_exe() } else { Ok("/proc/self/exe".into()) }
}
