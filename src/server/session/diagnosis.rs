//! Putting into words why a router is behind, or gone.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use super::{Phase, Session};
use crate::server::stats::{Counter, Sent};

/// A router that leaves this soon after a response probably left because of it.
const AFTERMATH: Duration = Duration::from_secs(2);

impl Session {
    /// How many serials the router lacks, where it is known to hold one. Serials have gaps, so they
    /// are counted in the history.
    pub fn behind(&self) -> Option<u32> {
        let held = self.stats.serial?;
        let current = self.policy.served_view.publication()?;
        let newer = [&current.serial].into_iter().chain(&current.earlier);
        Some(newer.take_while(|&&serial| serial != held).count() as u32)
    }

    /// Whether this is a router without the current table.
    pub fn is_behind(&self) -> bool {
        self.is_serving() && self.behind() != Some(0)
    }

    pub fn why_behind(&self, now: Instant) -> Option<String> {
        let since = |then: Instant| now.saturating_duration_since(then).as_secs();
        self.is_behind().then(|| match self.last_told {
            _ if self.is_sending() && since(self.active) > 0 => {
                format!("has read nothing for {}s", since(self.active))
            }
            _ if self.is_sending() => "a response is under way".into(),
            _ if self.awaited.is_some() => "its response is being encoded".into(),
            None => "has sent no query".into(),
            Some((Sent::Notify, at)) => {
                format!("was notified {}s ago and has not asked", since(at))
            }
            Some((Sent::CacheReset, at)) => {
                format!("was sent Cache Reset {}s ago and has not asked again", since(at))
            }
            Some((Sent::NoData, at)) => format!("was sent No Data Available {}s ago", since(at)),
            Some((Sent::Error, _)) => "was sent an error".into(),
            Some((Sent::Full | Sent::Delta, _)) => {
                let wait = self.alarm.map_or(0, |at| at.saturating_duration_since(now).as_secs());
                format!("notify-interval holds its Notify for {wait}s more")
            }
        })
    }

    pub(super) fn aspa_hint(&self) -> &'static str {
        let is_recent = matches!(self.last_told, Some((Sent::Full | Sent::Delta, _)));
        match self.was_sent_aspas && is_recent {
            true => {
                "; it had just been sent ASPAs, so if it expects an older layout, set \
                 max-version = 1 and answer-lower = true on its listener"
            }
            false => "",
        }
    }

    /// Logs why the session ended.
    pub fn log_end(&self, error: &io::Error) {
        let has_left = matches!(
            error.kind(),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
        );
        let cause = if has_left { "closed by the router".into() } else { error.to_string() };
        let hint =
            if has_left && self.active.elapsed() < AFTERMATH { self.aspa_hint() } else { "" };
        match &self.phase {
            Phase::Closing { reason: Some(reason), .. } => {
                log::warn!("{self}: disconnected: {reason}")
            }
            Phase::Closing { reason: None, .. } => log::info!("{self}: closed by the router{hint}"),
            Phase::Serving if has_left && !self.outbox.is_empty() => {
                log::warn!("{self}: {cause} in mid-response{hint}")
            }
            Phase::Serving if has_left => log::info!("{self}: {cause}{hint}"),
            Phase::Serving => log::warn!("{self}: disconnected: {cause}"),
            // Health checks connect and leave all day.
            phase if self.stream.is_silent() || *phase == Phase::Probe => {
                log::debug!("{self}: gone without a word: {cause}")
            }
            _ => {
                Counter::FailedLogins(self.endpoint.listen.transport).bump();
                let refusal = self
                    .stats
                    .last_error
                    .as_ref()
                    .map_or(String::new(), |refusal| format!("{refusal}; "));
                let banner = self
                    .stream
                    .banner()
                    .map_or(String::new(), |banner| format!(" (client {banner})"));
                log::warn!(
                    "{self}: login failed {}: {refusal}{cause}{banner}",
                    self.stream.stage()
                );
            }
        }
    }
}
