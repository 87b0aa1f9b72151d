//! The process that starts workers.
//!
//! A confined process passes its limits on to all that it starts, so the server cannot start
//! workers that write state or use the network. It starts the launcher before it confines itself.
//! The workers that the launcher starts become the server's children.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{self, Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, WaitOptions, getppid, waitpid};
use serde::{Deserialize, Serialize};
use signal_hook_mio::v1_0::Signals;

use crate::confine::{Policy, Role};
use crate::sys;
use crate::transport::unix;
use crate::wire::{Attachment, Incoming, Outgoing};
use crate::worker::messages::Report;

const SPARE_CHECK: Duration = Duration::from_secs(1);

/// From the server to the launcher. Nothing is answered.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// A worker with this label and this socket to the server.
    Start(String, Attachment),
    /// Whether the group may use the status socket at this path.
    ShareSocket(PathBuf, bool),
    /// A status socket on which nobody listens any more.
    RemoveSocket(PathBuf),
}

/// Serves the requests on standard input, until the server goes away.
pub fn run() -> Result<()> {
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    let server = rustix::net::sockopt::socket_peercred(&socket);
    let server = server.context("this command is only for the server to run")?.pid;
    let _ = rustix::thread::set_name(c"vrpd-launcher");
    // A signal to all of vrpd's processes is meant for the server.
    let _ignored = Signals::new([libc::SIGHUP, libc::SIGINT, libc::SIGTERM])?;
    Policy::new(Role::Launcher).enforce();
    let mut incoming = Incoming::default();
    loop {
        // The server could not replace it, so there are two: the server's child is the spare of its
        // own child. Whichever outlives the other makes a new pair.
        if getppid() == Some(server)
            && let Ok(Some(child)) = sys::fork()
        {
            if has_succeeded(child) {
                return Ok(());
            }
            thread::sleep(Duration::from_millis(10));
            continue;
        }
        let timeout = SPARE_CHECK.try_into().ok();
        if poll(&mut [PollFd::new(&socket, PollFlags::IN)], timeout.as_ref()) != Ok(1) {
            continue;
        }
        if incoming.receive(&socket).is_err() {
            return Ok(());
        }
        while let Some(request) = incoming.next()? {
            serve(request);
        }
    }
}

fn has_succeeded(child: Pid) -> bool {
    let ended = rustix::io::retry_on_intr(|| waitpid(Some(child), WaitOptions::empty()));
    matches!(ended, Ok(Some((_, status))) if status.exit_status() == Some(0))
}

fn serve(request: Request) {
    match request {
        Request::Start(label, Attachment(socket)) => {
            let started = match sys::fork() {
                Ok(Some(child)) => {
                    has_succeeded(child);
                    Ok(())
                }
                // Its parent ends at once, so the worker falls to the server.
                Ok(None) => {
                    report_failure(&label, &socket, start(&label, &socket));
                    process::exit(0)
                }
                Err(error) => Err(error),
            };
            report_failure(&label, &socket, started);
        }
        Request::ShareSocket(path, is_shared) if unix::is_socket(&path) => {
            let _ = fs::set_permissions(path, fs::Permissions::from_mode(unix::mode(is_shared)));
        }
        Request::ShareSocket(..) => {}
        Request::RemoveSocket(path) => _ = unix::remove_if_dead(&path),
    }
}

/// Through /proc it is this very build, even after an upgrade has replaced the file.
fn start(label: &str, socket: &OwnedFd) -> io::Result<()> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("vrpd").args(["worker", "--", label]);
    command.stdin(socket.try_clone()?).stdout(Stdio::null()).spawn().map(drop)
}

fn report_failure(label: &str, socket: &OwnedFd, started: io::Result<()>) {
    if let Err(error) = started {
        let text = format!("cannot start the worker for {label}: {error}");
        let report = Outgoing::new(&Report::Log(log::Level::Error, text));
        let _ = report.and_then(|mut report| report.send(socket));
    }
}
