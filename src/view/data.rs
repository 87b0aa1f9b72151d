//! What a source has delivered.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::payload::{Counts, Dataset, Moment, Now, Records, Skipped, Timestamp};
use crate::rtr::Version;
use crate::rtr::router::Position;

/// One revision of a source. The records are stored and sent apart from the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Data {
    #[serde(skip)]
    pub records: Records,
    pub metadata: Metadata,
}

/// All that is known about some records without reading them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metadata {
    pub origin: Origin,
    /// When this revision was first read. For another cache, its last End of Data.
    pub received: Moment,
    pub counts: Counts,
    pub skipped: Skipped,
    /// When the last record expires.
    pub last_expiry: Timestamp,
    /// The names of the trust anchors.
    pub anchors: Vec<String>,
    pub lease: Option<Lease>,
}

/// Where some data came from, and when it says that it was made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The source's `from`, as it is shown.
    pub from: String,
    /// The data's own timestamp, else its modification time.
    pub date: Option<Timestamp>,
    /// What tells the source, next time, that nothing has changed.
    pub revision: String,
}

/// How long another cache's table may be used, and where in that cache's history to resume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub position: Position,
    /// The highest version that was offered to the cache. Absent if `position` is not known.
    pub max_version: Option<Version>,
    /// The cache's Expire interval, in seconds.
    pub expire: u32,
    /// Whether the cache has since asked, with Cache Shutdown, that its data be dropped.
    pub is_flushed: bool,
    /// For a replica's upstream, where it was last found to give one serial to two tables.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reused: Option<Position>,
}

impl Lease {
    pub fn duration(&self) -> Duration {
        Duration::from_secs(if self.is_flushed { 0 } else { self.expire.into() })
    }
}

impl Data {
    /// `dataset` must be normalised.
    pub fn new(mut dataset: Dataset, origin: Origin, now: Now) -> Data {
        dataset.sort_anchors();
        Data { records: Records::of(&dataset), metadata: Metadata::new(&dataset, origin, now) }
    }
}

impl Metadata {
    /// `dataset` must be normalised.
    pub fn new(dataset: &Dataset, origin: Origin, now: Now) -> Metadata {
        Metadata {
            origin,
            received: Moment::of(now),
            counts: dataset.counts(),
            skipped: dataset.skipped.clone(),
            last_expiry: dataset.expiries().max().unwrap_or(Timestamp::NEVER),
            anchors: dataset.anchors.clone(),
            lease: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.counts.total() == 0
    }

    /// When the data counts as made.
    pub fn built(&self, now: Now) -> Timestamp {
        self.credible_date(now).unwrap_or(self.received.wall)
    }

    pub fn age(&self, now: Now) -> Duration {
        self.credible_date(now).map_or(self.received.age(now), |date| now.wall.since(date))
    }

    /// A date in the future must not keep dead data fresh. It is kept all the same, because it may
    /// be our clock that is wrong.
    fn credible_date(&self, now: Now) -> Option<Timestamp> {
        self.origin.date.filter(|&date| date <= now.wall)
    }
}
