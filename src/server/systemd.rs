//! Talking to the service manager, if there is one.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use socket2::Socket;

pub fn tell(state: NotifyState) {
    let now = NotifyState::monotonic_usec_now().ok().filter(|_| matches!(state, NotifyState::Reloading));
    if let Err(error) = sd_notify::notify(&[state].into_iter().chain(now).collect::<Vec<_>>()) {
        log::warn!("cannot notify systemd: {error}");
    }
}

/// The listening sockets of socket activation.
pub fn sockets() -> Result<Vec<Socket>> {
    let mut passed = listenfd::ListenFd::from_env();
    let sockets = (0..passed.len()).filter_map(|at| passed.take_tcp_listener(at).transpose());
    let sockets = sockets.map(|socket| Ok(Socket::from(socket?))).collect::<std::io::Result<_>>();
    sockets.context("systemd passed a socket that is not a TCP listener")
}

/// Fed from the loop, so that a loop that is stuck gets the service restarted.
pub struct Watchdog(Option<(Duration, Instant)>);

impl Watchdog {
    pub fn new() -> Self {
        Watchdog(sd_notify::watchdog_enabled().map(|limit| (limit / 3, Instant::now())))
    }

    /// Says when to call again.
    pub fn feed(&mut self, now: Instant) -> Option<Instant> {
        let (interval, due) = self.0.as_mut()?;
        if now >= *due {
            tell(NotifyState::Watchdog);
            *due = now + *interval;
        }
        Some(*due)
    }
}
