//! Talking to the service manager, if there is one.

use std::collections::VecDeque;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{env, io};

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use socket2::Socket;

const RETRY: Duration = Duration::from_millis(50);
const MAX_UNSENT: usize = 8;

/// What a busy manager has yet to be told, and when its watchdog is due.
pub struct ServiceManager {
    unsent: VecDeque<String>,
    is_busy: bool,
    /// The interval, and the next time.
    watchdog: Option<(Duration, Instant)>,
}

impl ServiceManager {
    pub fn new() -> Self {
        let watchdog = sd_notify::watchdog_enabled().map(|limit| (limit / 3, Instant::now()));
        ServiceManager { unsent: VecDeque::new(), is_busy: false, watchdog }
    }

    pub fn tell(&mut self, state: NotifyState) {
        let mut message = format!("{state}\n");
        if let (NotifyState::Reloading, Ok(time)) = (state, NotifyState::monotonic_usec_now()) {
            message += &format!("{time}\n");
        }
        if self.unsent.len() == MAX_UNSENT {
            self.unsent.pop_front();
        }
        self.unsent.push_back(message);
        self.flush();
    }

    /// Says when to call again.
    pub fn run(&mut self, now: Instant) -> Option<Instant> {
        self.flush();
        if !self.unsent.is_empty() {
            return Some(now + RETRY);
        }
        let (interval, due) = self.watchdog?;
        if now < due {
            return Some(due);
        }
        self.watchdog = Some((interval, now + interval));
        self.tell(NotifyState::Watchdog);
        Some(now)
    }

    fn flush(&mut self) {
        while let Some(message) = self.unsent.front() {
            match send(message) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    if !std::mem::replace(&mut self.is_busy, true) {
                        log::warn!("cannot notify systemd for now, as it is busy");
                    }
                    return;
                }
                Err(error) => log::warn!("cannot notify systemd: {error}"),
                Ok(()) => self.is_busy = false,
            }
            self.unsent.pop_front();
        }
    }
}

/// `sd_notify::notify` waits for ever on a full queue, and knows no abstract addresses.
fn send(message: &str) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}

/// The listening sockets of socket activation.
pub fn sockets() -> Result<Vec<Socket>> {
    let mut passed = listenfd::ListenFd::from_env();
    let sockets = (0..passed.len()).filter_map(|at| passed.take_tcp_listener(at).transpose());
    let sockets = sockets.map(|socket| Ok(Socket::from(socket?))).collect::<io::Result<_>>();
    sockets.context("systemd passed a socket that is not a TCP listener")
}
