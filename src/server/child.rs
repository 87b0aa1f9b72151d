//! One worker process, as the server sees it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};

use mio::net::UnixStream;
use mio::{Interest, Registry, Token};
use rustix::process::{Pid, Signal, kill_process};

use super::launcher::Launcher;
use crate::wire::{Incoming, Outgoing};
use crate::worker::messages::{Command, Report};

const MAX_REPORT_LEN: usize = 64 << 20;
const MAX_REPORT_FILES: usize = 1024;
const READS_PER_TURN: usize = 16;

/// What is known of a worker's process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Process {
    Starting,
    Running(Pid),
    /// It has been waited for, so its ID may be another's.
    Ended,
}

pub struct Child {
    pub process: Process,
    socket: UnixStream,
    unsent: VecDeque<Outgoing>,
    received: Incoming,
    unacknowledged: usize,
    /// Whether there may be more to read.
    pub is_readable: bool,
}

impl Child {
    pub fn spawn(
        label: &str,
        token: Token,
        registry: &Registry,
        launcher: &mut Launcher,
    ) -> io::Result<Child> {
        let mut socket = UnixStream::from_std(launcher.start_worker(label)?);
        registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Child {
            process: Process::Starting,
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
                    Report::Started(id) if self.process == Process::Starting => {
                        self.process =
                            Pid::from_raw(id.max(0)).map_or(Process::Ended, Process::Running);
                    }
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

    /// Gives the process to wait for. One that is still starting ends when it finds no server.
    pub fn kill(self) -> Option<Pid> {
        let Process::Running(id) = self.process else { return None };
        kill_process(id, Signal::KILL).ok().map(|()| id)
    }
}
