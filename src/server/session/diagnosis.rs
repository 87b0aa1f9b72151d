//! Putting into words why a router is behind, or gone.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use super::{Phase, Session};
use crate::server::connections::{ConnectionEvent, EventKind};
use crate::server::stats::{Counter, Sent};

/// A router that leaves this soon after a response probably left because of it.
const AFTERMATH: Duration = Duration::from_secs(2);

const LATE_AFTER: Duration = Duration::from_secs(60);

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
        let serial = self.policy.served_view.serial();
        self.is_serving() && (serial.is_none() || self.stats.serial != serial)
    }

    /// Whether it has been behind for longer than any router needs, and not by our choice.
    pub fn is_late(&self, now: Instant) -> bool {
        let since = match self.last_told {
            Some((Sent::Full | Sent::Delta, at)) if !self.is_sending() => {
                let protocol = &self.policy.protocol;
                if protocol.notify_interval.is_some() {
                    return false;
                }
                at + Duration::from_secs(protocol.timers.refresh.into())
            }
            Some((_, at)) if !self.is_sending() => at,
            _ => self.active,
        };
        let since = self.turned_away_since.unwrap_or(since);
        now.saturating_duration_since(since) >= LATE_AFTER && self.is_behind()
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

    pub fn event(&self, event: EventKind, text: String) -> ConnectionEvent {
        let name = self
            .name()
            .map(String::from)
            .filter(|_| self.is_admitted || self.credentials.is_some());
        let own = self.endpoint.event(event, self.peer, text);
        let name = if self.is_admitted { name } else { name.or(own.name) };
        ConnectionEvent { name, session: Some(self.id), ..own }
    }

    /// Logs why the session ended, and gives that for the record, unless it was a health check.
    pub fn end(&self, error: &io::Error) -> Option<ConnectionEvent> {
        let has_left = matches!(
            error.kind(),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
        );
        let cause = if has_left { "closed by the router".into() } else { error.to_string() };
        let hint =
            if has_left && self.active.elapsed() < AFTERMATH { self.aspa_hint() } else { "" };
        let (is_fault, text) = match &self.phase {
            Phase::Closing { reason: Some(reason), .. } => {
                (true, format!("disconnected: {reason}"))
            }
            Phase::Closing { reason: None, .. } => (false, format!("closed by the router{hint}")),
            Phase::Serving if has_left && !self.outbox.is_empty() => {
                (true, format!("{cause} in mid-response{hint}"))
            }
            Phase::Serving if has_left => (false, format!("{cause}{hint}")),
            Phase::Serving => (true, format!("disconnected: {cause}")),
            // Health checks connect and leave all day.
            phase if self.stream.is_silent() || *phase == Phase::Probe => {
                log::debug!("{self}: gone without a word: {cause}");
                return None;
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
                (true, format!("login failed {}: {refusal}{cause}{banner}", self.stream.stage()))
            }
        };
        // Each place has its own allowance in the log.
        match (self.is_admitted, is_fault) {
            (false, true) => log::warn!("{self}: {text}"),
            (true, true) => log::warn!("{self}: {text}"),
            (_, false) => log::info!("{self}: {text}"),
        }
        let kind = if self.is_admitted { EventKind::Disconnected } else { EventKind::LoginFailed };
        Some(self.event(kind, text))
    }
}
