//! Following one source: what its reports come to, and when its new data is taken.

use std::time::Duration;

use log::Level;
use serde::{Deserialize, Serialize};

use super::guard::{self, Update};
use super::{
    Data, Held, Metadata, SourceId, SourceState, SourceStatus, StoredSource, TableInputs, Upstream,
};
use crate::config::{DEFAULT_MAX_AGE, OnStale};
use crate::payload::{Moment, Now, Packed, Timestamp};
use crate::words::counted;

/// How long the first answer of a source is waited for.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// A table can do without a supplement, so that is given only a moment.
pub const SUPPLEMENT_PATIENCE: Duration = Duration::from_secs(2);

/// Lines for the log.
pub type Log = Vec<(Level, String)>;

/// All that a source's worker has to say. Each report replaces the one before.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SourceReport {
    pub attempt: Attempt,
    pub last_success: Option<Timestamp>,
    /// The newest that it has read, even if the last attempt failed.
    pub data: Option<Data>,
}

/// The outcome of the last attempt to read a source.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Attempt {
    /// The first is under way.
    #[default]
    Pending,
    Answered,
    Failed(String),
}

/// What is known of a configured source in this run only.
pub struct Follower {
    attempt: Attempt,
    started: Moment,
    last_success: Option<Timestamp>,
    /// Of the newest data that was reported.
    reported: Option<Metadata>,
    /// That data, until it is taken.
    offer: Option<Offer>,
    /// When the first of the updates came that are being held.
    held_since: Option<Moment>,
    logged_state: Option<SourceState>,
    logged_error: Option<String>,
}

/// Data that has not been taken, and why.
struct Offer {
    data: Data,
    /// From the last good data.
    change: Packed,
    refusal: Option<String>,
    hold: Option<Hold>,
}

/// The shrink guard's finding, which stands for as long as the same sources are served.
struct Hold {
    reason: String,
    served: Vec<Vec<SourceId>>,
}

/// The tables that a source could take records from, and the sources of each.
#[derive(Default)]
pub struct Protected {
    pub tables: Vec<TableInputs>,
    pub sources: Vec<Vec<SourceId>>,
}

impl Follower {
    pub fn new(now: Now) -> Follower {
        Follower {
            attempt: Attempt::Pending,
            started: Moment::of(now),
            last_success: None,
            reported: None,
            offer: None,
            held_since: None,
            logged_state: None,
            logged_error: None,
        }
    }

    pub fn hear(&mut self, report: SourceReport, stored: &mut StoredSource, now: Now) {
        if report.attempt != Attempt::Pending {
            stored.was_answering = report.attempt == Attempt::Answered;
        } else if self.attempt != Attempt::Pending {
            self.started = Moment::of(now);
            self.reported = None;
        }
        self.attempt = report.attempt;
        self.last_success = report.last_success.or(self.last_success);
        let is_new = |data: &Data| self.reported.as_ref() != Some(&data.metadata);
        let Some(mut data) = report.data.filter(is_new) else { return };
        self.reported = Some(data.metadata.clone());
        let old = stored.data.as_ref();
        // Reading a file again, as after a restart, does not make it younger.
        if let Some(old) = old.filter(|old| old.metadata.origin == data.metadata.origin)
            && !stored.settings.is_upstream
        {
            data.metadata.received = old.metadata.received;
        }
        let change = match old {
            Some(old) => old.records.change_to(&data.records),
            None => Packed::default(),
        };
        self.offer = Some(Offer { data, change, refusal: None, hold: None });
    }

    pub fn has_offer(&self) -> bool {
        self.offer.is_some()
    }

    /// The data that the shrink guard keeps back.
    pub fn held_data(&self) -> Option<&Data> {
        self.offer.as_ref().filter(|offer| offer.hold.is_some()).map(|offer| &offer.data)
    }

    /// The settings have changed, so the guard must look again.
    pub fn reconsider(&mut self) {
        self.offer.iter_mut().for_each(|offer| offer.hold = None);
    }

    /// Refuses, holds or takes the offer. If it is taken, gives the change from the data before.
    pub fn decide(
        &mut self,
        stored: &mut StoredSource,
        protected: Protected,
        is_forced: bool,
        now: Now,
        log: &mut Log,
    ) -> Option<Packed> {
        let offer = self.offer.as_mut()?;
        let settings = &stored.settings;
        let name = &settings.name;
        let age_check = guard::check_age(settings, &offer.data.metadata, now);
        offer.refusal = age_check.err().map(|error| error.to_string());
        if offer.refusal.is_some() {
            offer.hold = None;
            self.held_since = None;
            return None;
        }
        let earlier_reason = offer.hold.as_ref().map(|hold| hold.reason.clone());
        offer.consult_guard(stored, protected, now);
        if let Some(Hold { reason, .. }) = &offer.hold {
            let since = self.held_since.get_or_insert(Moment::of(now));
            since.follow_clock(now);
            if !is_forced && since.age(now) < settings.shrink_hold.0 {
                if earlier_reason.as_ref() != Some(reason) {
                    let until = since.wall + settings.shrink_hold.0;
                    let cure = match settings.is_drop_in {
                        true => "with -max.shrink=off, no update is held",
                        false => "`vrpd refresh --force` takes it now",
                    };
                    let text = format!(
                        "source {name}: an update is held until {until}, because {reason}; {cure}"
                    );
                    log.push((Level::Error, text));
                }
                return None;
            }
            log.push((Level::Warn, format!("source {name}: taking the held update")));
        }
        self.held_since = None;
        let Offer { data, change, .. } = self.offer.take()?;
        log_loaded(stored, &data, &change, log);
        stored.data = Some(data);
        Some(change)
    }

    /// Whether its first attempt is under way and may still be waited for.
    pub fn is_awaited(&self, stored: &StoredSource, now: Now) -> bool {
        let patience = if stored.settings.is_supplement { SUPPLEMENT_PATIENCE } else { PATIENCE };
        self.attempt == Attempt::Pending && self.started.age(now) < patience
    }

    pub fn is_pending(&self) -> bool {
        self.attempt == Attempt::Pending
    }

    pub fn is_answering(&self) -> bool {
        self.attempt == Attempt::Answered && self.offer.is_none()
    }

    /// After a restart a cache that was connected counts as such until it has been tried, lest
    /// routers see a needless switch. One that has withdrawn everything yields like one that is
    /// lost, even while the guard holds that.
    fn is_connected(&self, stored: &StoredSource, now: Now) -> bool {
        let is_emptied = self.offer.as_ref().is_some_and(|offer| offer.data.metadata.is_empty());
        let is_presumed = self.attempt == Attempt::Pending
            && stored.was_answering
            && self.started.age(now) < PATIENCE;
        !is_emptied && (self.attempt == Attempt::Answered || is_presumed)
    }

    fn error(&self) -> Option<String> {
        match &self.attempt {
            Attempt::Failed(cause) => Some(cause.clone()),
            _ => self.offer.as_ref()?.refusal.clone(),
        }
    }

    pub fn status(&self, stored: &StoredSource, now: Now) -> SourceStatus {
        let data = stored.data.as_ref().map(|data| &data.metadata);
        let offer = self.offer.as_ref();
        let hold = offer.and_then(|offer| offer.hold.as_ref()).zip(self.held_since);
        let held = hold.map(|(hold, since)| Held {
            reason: hold.reason.clone(),
            since: since.wall,
            until: since.wall + stored.settings.shrink_hold.0,
        });
        let upstream = |newest: &Metadata| {
            let lease = newest.lease?;
            Some(Upstream {
                is_connected: self.attempt == Attempt::Answered && self.is_connected(stored, now),
                position: lease.position,
                expires: newest.received.wall + lease.duration(),
            })
        };
        let is_refused = offer.is_some_and(|offer| offer.refusal.is_some());
        let last_taken = data.map(|data| data.received.wall);
        SourceStatus {
            name: stored.settings.name.clone(),
            state: state(stored, Some(self), now),
            built: data.map(|data| data.built(now)),
            counts: data.map(|data| data.counts).unwrap_or_default(),
            skipped: data.map(|data| data.skipped.clone()).unwrap_or_default(),
            last_success: if is_refused { last_taken } else { self.last_success },
            last_error: self.error(),
            held,
            upstream: offer.map(|offer| &offer.data.metadata).or(data).and_then(upstream),
        }
    }

    /// Logs a failure, a recovery or a change of state once.
    pub fn log_changes(&mut self, stored: &StoredSource, now: Now, log: &mut Log) {
        let name = &stored.settings.name;
        let state = state(stored, Some(self), now);
        let error = self.error();
        if error != self.logged_error && self.attempt != Attempt::Pending {
            let kept = if state.is_usable() { "; its last good data stays" } else { "" };
            log.push(match &error {
                Some(cause) => (Level::Error, format!("source {name}: {cause}{kept}")),
                None => (Level::Info, format!("source {name}: working again")),
            });
            self.logged_error = error;
        }
        if self.logged_state.replace(state) == Some(state) {
            return;
        }
        let why = || staleness(stored, Some(self), now).unwrap_or_default();
        let (level, text) = match state {
            SourceState::Stale => (Level::Error, format!("is stale and unusable: {}", why())),
            SourceState::StaleKept => (Level::Warn, format!("is stale but kept: {}", why())),
            SourceState::Withdrawn => {
                (Level::Error, "is unusable: it has withdrawn all its records".into())
            }
            SourceState::Expired => {
                (Level::Error, "is unusable: all its records have expired".into())
            }
            _ => return,
        };
        log.push((level, format!("source {name} {text}")));
    }
}

impl Offer {
    fn consult_guard(&mut self, stored: &StoredSource, protected: Protected, now: Now) {
        if self.hold.as_ref().is_some_and(|hold| hold.served == protected.sources) {
            return;
        }
        let is_flushed = self.data.metadata.lease.is_some_and(|lease| lease.is_flushed);
        let old = stored.data.as_ref().filter(|_| !is_flushed && !protected.tables.is_empty());
        let update = old.map(|old| Update {
            source: &stored.settings,
            old,
            new: &self.data,
            change: &self.change,
            tables: &protected.tables,
            now: now.wall,
        });
        let reason = update.and_then(|update| update.reason_to_hold());
        self.hold = reason.map(|reason| Hold { reason, served: protected.sources });
    }
}

fn log_loaded(stored: &StoredSource, new: &Data, change: &Packed, log: &mut Log) {
    let name = &stored.settings.name;
    let old = stored.data.as_ref().map(|old| &old.metadata);
    let Metadata { origin, counts, skipped, .. } = &new.metadata;
    if !change.is_empty() || old.is_none_or(|old| old.origin != *origin) {
        log.push((Level::Info, format!("source {name}: loaded {counts}")));
    }
    if skipped.count > 0 && old.is_none_or(|old| old.skipped.count != skipped.count) {
        let samples = skipped.samples.join("; ");
        let text = format!("source {name}: skipped {}: {samples}", counted(skipped.count, "entry"));
        log.push((Level::Warn, text));
    }
}

/// What a source's last good data is worth. A source that is no longer configured has no follower.
pub fn state(stored: &StoredSource, follower: Option<&Follower>, now: Now) -> SourceState {
    let Some(Data { metadata, .. }) = &stored.data else { return SourceState::NoData };
    let settings = &stored.settings;
    let is_stale = staleness(stored, follower, now).is_some();
    let is_flushed = metadata.lease.is_some_and(|lease| lease.is_flushed);
    let limit = settings.max_age.unwrap_or(DEFAULT_MAX_AGE).0;
    let is_long_gone = stored.removed.is_some_and(|removed| removed.age(now) >= limit);
    let is_connected = follower.is_some_and(|follower| follower.is_connected(stored, now));
    if is_flushed || is_long_gone || (is_stale && settings.on_stale == OnStale::Withdraw) {
        SourceState::Stale
    } else if metadata.is_empty() {
        if settings.is_upstream { SourceState::Withdrawn } else { SourceState::Empty }
    } else if settings.check_expiry && now.wall >= metadata.last_expiry {
        SourceState::Expired
    } else if is_stale {
        SourceState::StaleKept
    } else if settings.is_upstream && !is_connected {
        SourceState::Disconnected
    } else {
        SourceState::Fresh
    }
}

/// Why the last good data is too old, if it is.
fn staleness(stored: &StoredSource, follower: Option<&Follower>, now: Now) -> Option<String> {
    let data = &stored.data.as_ref()?.metadata;
    let age = data.age(now);
    // A cache that is answering is asked again before its Expire interval is over.
    let lease = data.lease.filter(|_| !follower.is_some_and(Follower::is_answering));
    match (lease, stored.settings.max_age) {
        (Some(lease), _) if lease.is_flushed => {
            Some("the cache has sent Cache Shutdown, which drops its data".into())
        }
        (Some(lease), _) if age >= lease.duration() => {
            Some("its data is past the cache's Expire interval".into())
        }
        (_, Some(max_age)) if age >= max_age.0 => {
            Some(format!("its data is older than max-age ({max_age})"))
        }
        _ => None,
    }
}
