//! Stopping: version 2 routers may be told why, and get a moment to read that.

use std::time::{Duration, Instant};

use super::Server;
use super::handover::Handover;
use crate::rtr::ErrorCode;
use crate::words::counted;

/// How long the last words to routers, and to whoever asked for the stop, may take.
const PATIENCE: Duration = Duration::from_secs(2);

impl Server {
    /// Closes the listeners and the sessions, and says what was done. With `flush`, routers are
    /// asked to drop this cache's data.
    pub(super) fn begin_stop(&mut self, flush: bool) -> String {
        let now = Instant::now();
        let error = match flush {
            true => Some((ErrorCode::CACHE_SHUTDOWN, "shutting down")),
            false => {
                self.config.rtr.announce_restart.then_some((ErrorCode::CACHE_RESTART, "restarting"))
            }
        };
        let all = self.sessions.len();
        Handover::discard();
        self.listeners.clear();
        self.sessions.drop_unless("disconnected: the daemon stops", |session| {
            error.is_some_and(|(code, text)| session.close_with_error(code, text, now))
        });
        self.sessions.wake_where(|_| true);
        self.stop_deadline.get_or_insert(now + PATIENCE);
        let mut done = format!("stopping, with {}", counted(all, "session"));
        if flush {
            let told = counted(self.sessions.len(), "router");
            done += &format!("; sent Cache Shutdown to {told}, as only version 2 has it");
        }
        log::info!("{done}");
        done
    }
}
