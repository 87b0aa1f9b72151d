//! The router's side of a session: a cache's bytes and the time go in; queries and whole updates
//! come out.

mod audit;
mod changes;
mod negotiation;
mod receive;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::pdu::Pdu;
use super::{Dialect, ErrorCode, Serial, SessionId, Timers, Version};
use crate::payload::{Diff, Skipped, Table, Vrp};
use audit::Audit;
use changes::Changes;
use negotiation::Negotiation;
pub use table::HeldTable;

/// A cache without data is asked again this often at least, in case it sends no Notify.
const NO_DATA_RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_version: Version,
    pub dialect: Dialect,
    /// Bounds both the table and one response. A router key or an ASPA counts as several.
    pub max_records: usize,
    /// From a query to its End of Data.
    pub patience: Duration,
    /// For version 0, in which the cache sets no timers.
    pub poll_interval: Duration,
    /// The cache is asked at least this often, whatever its Refresh interval.
    pub max_refresh: Option<Duration>,
}

/// A place in a cache's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub version: Version,
    pub session: SessionId,
    pub serial: Serial,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// An End of Data has been applied. The difference is from the table before, even after a full
    /// load.
    Synced(Diff),
    /// A full load has been asked for in place of a delta.
    CacheReset,
    NoData,
}

/// Why a connection is over. What there is to send should still be sent.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum End {
    /// Nothing is wrong that a new connection, at once, may not mend.
    #[error("{0}")]
    Reconnect(String),
    #[error("{0}")]
    Failed(String),
    #[error("the cache is restarting")]
    Restart,
    /// The cache's operator wants its data dropped.
    #[error("the cache is shutting down for good")]
    Shutdown,
}

/// A breach of the protocol, to report to the cache.
struct Fault(ErrorCode, String);

enum State {
    Closed,
    Idle {
        poll_at: Instant,
    },
    /// `changes` is there from the Cache Response on.
    Asked {
        is_full: bool,
        deadline: Instant,
        changes: Option<(SessionId, Box<Changes>)>,
    },
}

pub struct RouterSession {
    settings: Settings,
    negotiation: Negotiation,
    state: State,
    /// Whether the cache has answered on this connection.
    is_negotiated: bool,
    /// A Notify that came while a response was awaited.
    notified: Option<(SessionId, Serial)>,
    /// Absent when the next query must be a Reset Query.
    position: Option<Position>,
    /// Absent when the position was given without its table.
    table: Option<HeldTable>,
    counts: BTreeMap<Vrp, usize>,
    skipped: Skipped,
    audit: Option<Audit>,
    timers: Timers,
    expires: Option<Instant>,
    inbox: Vec<u8>,
    outbox: Vec<u8>,
}

impl RouterSession {
    pub fn new(settings: Settings) -> Self {
        RouterSession {
            settings,
            negotiation: Negotiation::new(settings.dialect.limit(settings.max_version)),
            state: State::Closed,
            is_negotiated: false,
            notified: None,
            position: None,
            table: Some(HeldTable::default()),
            counts: BTreeMap::new(),
            skipped: Skipped::default(),
            audit: None,
            timers: Timers::default(),
            expires: None,
            inbox: Vec::new(),
            outbox: Vec::new(),
        }
    }

    /// Makes the next connection open with a Serial Query. Without the table, its delta is taken on
    /// trust.
    pub fn resume(&mut self, position: Position, table: Option<HeldTable>) {
        self.position = Some(position);
        self.table = table;
        self.expires = None;
    }

    /// Takes a full load on each connection, to find out whether the cache reuses serials.
    pub fn audit(&mut self, reused: Option<Position>) {
        self.audit = Some(Audit::new(self.position, reused));
    }

    /// Where the cache was last found to do so.
    pub fn reused(&self) -> Option<Position> {
        self.audit.as_ref()?.reused
    }

    /// When the table that was resumed stops being good for a Serial Query.
    pub fn expire_at(&mut self, expires: Instant) {
        self.expires = Some(expires);
    }

    pub fn position(&self) -> Option<Position> {
        self.position
    }

    /// False from a [`RouterSession::resume`] without a table until the next full load.
    pub fn has_table(&self) -> bool {
        self.table.is_some()
    }

    /// The table as of the last End of Data.
    pub fn held_table(&mut self) -> Option<&mut HeldTable> {
        self.table.as_mut()
    }

    /// A copy of that table.
    pub fn table(&self) -> Table {
        self.table.as_ref().map(|table| table.records.to_table()).unwrap_or_default()
    }

    /// What has been left out since the last full load.
    pub fn skipped(&self) -> &Skipped {
        &self.skipped
    }

    pub fn timers(&self) -> Timers {
        self.timers
    }

    /// Roughly how many records of the response under way have come.
    pub fn progress(&self) -> usize {
        if let State::Asked { changes: Some((_, changes)), .. } = &self.state {
            changes.weight
        } else {
            0
        }
    }

    pub fn connected(&mut self, now: Instant) {
        let Settings { dialect, max_version, .. } = self.settings;
        let is_expired = self.expires.is_some_and(|expires| now >= expires);
        // The earliest draft opens every connection with a Reset Query.
        let may_resume = !is_expired && (dialect != Dialect::Ymbk06 || self.table.is_none());
        let had_position = self.position.is_some();
        self.position = self
            .position
            .filter(|position| may_resume && position.version <= dialect.limit(max_version));
        if let Some(position) = self.position {
            self.negotiation.resume(position.version);
        } else if had_position {
            self.negotiation.restart();
        }
        self.audit.iter_mut().for_each(Audit::connected);
        self.is_negotiated = false;
        self.inbox = vec![];
        self.outbox = vec![];
        self.ask(now);
    }

    /// The cache has closed the connection, or it broke.
    pub fn closed(&mut self, cause: String) -> End {
        let is_unanswered = !self.is_negotiated
            && self.position.is_none()
            && matches!(self.state, State::Asked { .. });
        self.state = State::Closed;
        // Some caches close on a version that they do not know, without a word.
        if is_unanswered && self.negotiation.step_down(true) {
            return End::Reconnect(cause);
        }
        if !self.is_negotiated {
            // It may have come back as another program, which takes neither our version nor our
            // session.
            self.position = None;
        }
        self.negotiation.restart();
        End::Failed(cause)
    }

    /// When [`RouterSession::tick`] is next due.
    pub fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Closed => None,
            State::Idle { poll_at } => Some(poll_at),
            State::Asked { deadline, .. } => Some(deadline),
        }
    }

    pub fn tick(&mut self, now: Instant) -> Result<(), End> {
        match self.state {
            State::Idle { poll_at } if now >= poll_at => self.ask(now),
            State::Asked { deadline, .. } if now >= deadline => {
                self.state = State::Closed;
                self.negotiation.restart();
                if self.expires == Some(deadline) {
                    return Err(End::Failed(
                        "no complete answer within its Expire interval".into(),
                    ));
                }
                let patience = humantime::format_duration(self.settings.patience);
                return Err(End::Failed(format!("no complete answer within timeout ({patience})")));
            }
            _ => {}
        }
        Ok(())
    }

    /// Ends the wait that follows No Data Available.
    pub fn retry_now(&mut self, now: Instant) {
        if self.position.is_none() && matches!(self.state, State::Idle { .. }) {
            self.ask(now);
        }
    }

    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.outbox)
    }

    fn ask(&mut self, now: Instant) {
        let query = self
            .position
            .map_or(Pdu::ResetQuery, |held| Pdu::SerialQuery(held.session, held.serial));
        query.encode(self.negotiation.version, &mut self.outbox);
        self.notified = None;
        // A connected cache's data counts as current, so a silent one must fail by Expire at the
        // latest.
        let deadline = now + self.settings.patience;
        self.state = State::Asked {
            is_full: self.position.is_none(),
            deadline: self.expires.filter(|&at| at > now).map_or(deadline, |at| at.min(deadline)),
            changes: None,
        };
    }
}
