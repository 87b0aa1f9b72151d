//! A worker's end of its socket to the server, which is its standard input.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, Receiver};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};
use std::{process, thread};

use anyhow::{Context, Result};
use rustix::process::Signal;

use super::messages::{Command, Report};

/// How often a worker looks at its files and clocks.
const TICK: Duration = Duration::from_millis(50);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Behind the server, which answers routers, when they compete for a core.
const NICENESS: i32 = 5;

static SERVER: OnceLock<Mutex<UnixStream>> = OnceLock::new();

pub struct Link {
    commands: Receiver<Command>,
    unacknowledged: usize,
    last_heartbeat: Instant,
}

impl Link {
    pub fn to_server() -> Result<Link> {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        socket.peer_addr().context("this command is only for the server to run")?;
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        let _ = rustix::thread::set_name(c"vrpd");
        let _ = rustix::process::nice(NICENESS);
        let lines = BufReader::new(socket.try_clone()?).lines();
        SERVER.get_or_init(|| Mutex::new(socket));
        log::set_logger(&Relay).map_err(|_| anyhow::anyhow!("there is a logger already"))?;
        log::set_max_level(log::LevelFilter::Debug);
        let (sender, commands) = mpsc::channel();
        let worker = thread::current();
        thread::spawn(move || {
            let commands = lines.map_while(|line| serde_json::from_str(&line.ok()?).ok());
            commands.for_each(|command| _ = sender.send(command).map(|()| worker.unpark()));
            process::exit(0);
        });
        Ok(Link { commands, unacknowledged: 0, last_heartbeat: Instant::now() })
    }

    pub fn first(&mut self) -> Result<Command> {
        self.unacknowledged += 1;
        Ok(self.commands.recv()?)
    }

    /// Acknowledges the commands given out before, and waits up to a tick for more.
    /// Any other thread with news ends the wait by unparking this one.
    pub fn next(&mut self) -> Vec<Command> {
        (0..self.unacknowledged).for_each(|_| report(&Report::Done));
        if self.last_heartbeat.elapsed() >= HEARTBEAT {
            self.last_heartbeat = Instant::now();
            report(&Report::Alive(Duration::ZERO));
        }
        let mut commands: Vec<_> = self.commands.try_iter().collect();
        if commands.is_empty() {
            thread::park_timeout(TICK);
            commands.extend(self.commands.try_iter());
        }
        self.unacknowledged = commands.len();
        commands
    }
}

pub fn report(report: &Report) {
    let sent = || {
        let mut line = serde_json::to_vec(report).ok()?;
        line.push(b'\n');
        SERVER.get()?.lock().ok()?.write_all(&line).ok()
    };
    if sent().is_none() {
        process::exit(1);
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
