//! Another cache as a source.

mod client;
mod delta;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::config::{Limits, Source, Url};
use crate::payload::{Dataset, Moment, Now, Timestamp};
use crate::rtr::router::{End, Event, HeldTable};
use crate::rtr::{Timers, Version};
use crate::view::{Attempt, Data, Lease, Metadata, Origin, SourceReport};
pub use client::Client;
pub use delta::DeltaQuery;

/// A replica must notice at once that its upstream is back, or it would fail over alone.
const REPLICA_BACKOFF: Duration = Duration::from_millis(500);
const NO_DATA: &str = "the cache has no data available";

/// Follows a cache, and keeps a report of how that goes.
pub struct Follower {
    client: Client,
    from: String,
    max_version: Version,
    pub report: SourceReport,
}

impl Follower {
    /// `last` is the data from before a restart, which is resumed if it can be.
    pub fn new(url: &Url, source: &Source, limits: &Limits, last: Option<Data>) -> Follower {
        let mut client = Client::new(url, source, limits);
        if let Some(Data { records, metadata }) = &last
            && let Some(lease) = metadata.lease
            && let Some(left) = lease.duration().checked_sub(metadata.age(Now::read()))
            && lease.max_version == Some(source.max_version)
            // The drafts' counts of duplicates are not saved.
            && !source.dialect.is_draft()
        {
            let table = HeldTable::new(records.clone(), metadata.counts);
            client.session.resume(lease.position, Some(table));
            client.session.expire_at(Instant::now() + left);
        }
        let report = SourceReport { data: last, ..SourceReport::default() };
        Follower { client, from: url.to_string(), max_version: source.max_version, report }
    }

    /// For the upstream of a replica, whose serials must be beyond doubt.
    pub fn audit(&mut self) {
        let lease = self.report.data.as_ref().and_then(|data| data.metadata.lease);
        self.client.session.audit(lease.and_then(|lease| lease.reused));
        self.client.longest_backoff = REPLICA_BACKOFF;
    }

    /// Waits for something to report, and gives the pause to make after it. Gives nothing if `end`
    /// comes first.
    pub fn next_before(&mut self, end: Option<Instant>) -> Option<Duration> {
        let (attempt, pause) = match self.client.next_before(end, |_| {}) {
            Ok(None | Some(Event::CacheReset)) => return None,
            Ok(Some(Event::Synced(_))) => {
                self.report.data = self.data();
                self.report.last_success = Some(Timestamp::now());
                (Attempt::Answered, Duration::ZERO)
            }
            Ok(Some(Event::NoData)) => (Attempt::Failed(NO_DATA.into()), Duration::ZERO),
            Err(error) => (Attempt::Failed(format!("{error:#}")), self.pause_after(&error)),
        };
        self.report.attempt = attempt;
        Some(pause)
    }

    /// Asks a cache that had no data again.
    pub fn retry_now(&mut self) {
        self.client.session.retry_now(Instant::now());
    }

    fn data(&mut self) -> Option<Data> {
        let session = &mut self.client.session;
        let position = session.position()?;
        let table = session.held_table()?;
        // The session and the views then have one copy. If this fails, so will the report.
        let _ = table.records.share();
        let HeldTable { records, counts, .. } = table.clone();
        let revision = format!("{} {} {}", position.version, position.session, position.serial);
        let lease = Lease {
            position,
            max_version: Some(self.max_version),
            expire: session.timers().expire,
            is_flushed: false,
            reused: session.reused(),
        };
        let metadata = Metadata {
            origin: Origin { from: self.from.clone(), date: None, revision },
            received: Moment::of(Now::read()),
            counts,
            skipped: session.skipped().clone(),
            last_expiry: Timestamp::NEVER,
            anchors: Vec::new(),
            lease: Some(lease),
        };
        Some(Data { records, metadata })
    }

    /// draft-ietf-sidrops-8210bis, sections 8.5 and 8.6.
    fn pause_after(&mut self, error: &anyhow::Error) -> Duration {
        match error.downcast_ref() {
            Some(End::Restart) => Duration::from_secs(self.client.session.timers().retry.into()),
            Some(End::Shutdown) => {
                let leases = self.report.data.iter_mut().flat_map(|data| &mut data.metadata.lease);
                leases.for_each(|lease| lease.is_flushed = true);
                Duration::from_secs(Timers::default().retry.into())
            }
            _ => self.client.backoff(),
        }
    }
}

/// Takes one full load.
pub fn read_once(client: &mut Client, mut progress: impl FnMut(usize)) -> Result<Dataset> {
    loop {
        match client.next(&mut progress)? {
            Event::Synced(_) => {
                return Ok(Dataset::of(&client.session.table(), client.session.skipped().clone()));
            }
            Event::NoData => bail!(NO_DATA),
            Event::CacheReset => {}
        }
    }
}
