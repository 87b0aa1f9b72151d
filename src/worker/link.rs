//! A worker's end of its socket to the server, which is its standard input.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Signal, getppid, test_kill_process};
use serde::de::DeserializeOwned;

use super::messages::{Command, Report};
use crate::confine::Enforced;
use crate::wire::{Incoming, Outgoing};

/// A worker wakes at least this often, to say that it is alive and to look at its clocks.
pub const HEARTBEAT: Duration = Duration::from_secs(1);

static SERVER: OnceLock<Mutex<UnixStream>> = OnceLock::new();

/// Receives commands. Any thread may [`report`].
pub struct Link {
    socket: UnixStream,
    incoming: Incoming,
    last_heartbeat: Instant,
}

impl Link {
    pub fn to_server() -> Result<Link> {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let server =
            socket_peercred(&socket).context("this command is only for the server to run")?;
        // The process that has started this one is about to end.
        while getppid() != Some(server.pid) && test_kill_process(server.pid).is_ok() {
            thread::sleep(Duration::from_micros(200));
        }
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        let _ = rustix::thread::set_name(c"vrpd");
        let reports = socket.try_clone()?;
        SERVER.get_or_init(|| Mutex::new(reports));
        log::set_logger(&Relay).map_err(|_| anyhow::anyhow!("there is a logger already"))?;
        log::set_max_level(log::LevelFilter::Debug);
        try_report(&Report::Started(process::id() as i32));
        Ok(Link { socket, incoming: Incoming::default(), last_heartbeat: Instant::now() })
    }

    /// Waits for the next command. The process ends when the server has gone.
    pub fn receive<T: DeserializeOwned>(&mut self) -> T {
        self.incoming.wait_for(&self.socket).unwrap_or_else(|_| process::exit(0))
    }

    /// Says that the worker is alive, and waits for a command: for `timeout` or one heartbeat,
    /// or until `other` is readable.
    pub fn wait(&mut self, timeout: Duration, other: Option<BorrowedFd>) -> Option<Command> {
        if self.last_heartbeat.elapsed() >= HEARTBEAT {
            self.last_heartbeat = Instant::now();
            report(&Report::Alive(Duration::ZERO));
        }
        if !self.incoming.has_message() {
            let watched = [Some(self.socket.as_fd()), other].into_iter().flatten();
            let mut watched: Vec<_> =
                watched.map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN)).collect();
            let _ = poll(&mut watched, timeout.min(HEARTBEAT).try_into().ok().as_ref());
            if watched[0].revents().is_empty() {
                return None;
            }
        }
        Some(self.receive())
    }
}

/// The process ends if the server has gone.
pub fn report(report: &Report) {
    if !try_report(report) {
        process::exit(1);
    }
}

pub fn try_report(report: &Report) -> bool {
    let sent = || Outgoing::new(report).ok()?.send(&*SERVER.get()?.lock().ok()?).ok();
    sent().is_some()
}

/// Has the server put a new process in the place of this one, if its confinement is outdated.
pub fn renew_if_outdated(enforced: &Enforced) {
    if enforced.is_outdated() {
        report(&Report::Renew);
        thread::sleep(10 * HEARTBEAT);
        process::exit(0);
    }
}

/// Leaves the level, the format and the rationing of the log to the server.
struct Relay;

impl log::Log for Relay {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("vrpd")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            report(&Report::Log(record.level(), record.args().to_string()));
        }
    }

    fn flush(&self) {}
}
