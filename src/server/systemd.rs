//! Talking to the service manager, if there is one.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{env, io};

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use socket2::Socket;

/// How long a change of state may wait for a busy manager. Unlike a watchdog ping, it is not
/// repeated.
const PATIENCE: Duration = Duration::from_secs(1);

pub fn tell(state: NotifyState) {
    if let Err(error) = send(state) {
        log::warn!("cannot notify systemd: {error}");
    }
}

/// `sd_notify::notify` waits for ever on a full queue, and knows no abstract addresses.
fn send(state: NotifyState) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&name)?,
    };
    let mut message = format!("{state}\n");
    if matches!(state, NotifyState::Reloading) {
        message += &format!("{}\n", NotifyState::monotonic_usec_now()?);
    }
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(matches!(state, NotifyState::Watchdog))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}

/// The listening sockets of socket activation.
pub fn sockets() -> Result<Vec<Socket>> {
    let mut passed = listenfd::ListenFd::from_env();
    let sockets = (0..passed.len()).filter_map(|at| passed.take_tcp_listener(at).transpose());
    let sockets = sockets.map(|socket| Ok(Socket::from(socket?))).collect::<io::Result<_>>();
    sockets.context("systemd passed a socket that is not a TCP listener")
}

/// Fed from the loop, so that a loop that is stuck gets the service restarted.
pub struct Watchdog(Option<(Duration, Instant)>);

impl Watchdog {
    pub fn new() -> Self {
        Watchdog(sd_notify::watchdog_enabled().map(|limit| (limit / 3, Instant::now())))
    }

    /// Says when to call again.
    pub fn ping(&mut self, now: Instant) -> Option<Instant> {
        let (interval, due) = self.0.as_mut()?;
        if now >= *due {
            tell(NotifyState::Watchdog);
            *due = now + *interval;
        }
        Some(*due)
    }
}
