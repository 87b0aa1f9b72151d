//! What the machine tells of its sources and views.

use serde::{Deserialize, Serialize};

use super::overrides::{ExceptionStatus, FreezeStatus};
use super::{Cause, History, Published, Replication, SourceState, Step, TableInputs};
use crate::payload::{Counts, Diff, Digest, Skipped, Timestamp};
use crate::rtr::cache::{Body, Offer};
use crate::rtr::router::Position;
use crate::rtr::{Serial, SessionIds};

/// How things stand with one source.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceStatus {
    pub name: String,
    pub state: SourceState,
    /// When its data was made.
    pub built: Option<Timestamp>,
    pub counts: Counts,
    pub skipped: Skipped,
    pub last_success: Option<Timestamp>,
    /// Cleared by the next success.
    pub last_error: Option<String>,
    pub held: Option<Held>,
    pub upstream: Option<Upstream>,
}

/// An update that the shrink guard keeps back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub reason: String,
    pub since: Timestamp,
    pub until: Timestamp,
}

/// How things stand with another cache.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upstream {
    pub is_connected: bool,
    /// That of the last End of Data.
    #[serde(flatten)]
    pub position: Position,
    pub expires: Timestamp,
}

/// How things stand with one view.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ViewStatus {
    /// False while a first table may be moments away.
    pub is_settled: bool,
    /// Whether it has a table, from sources that are fresh.
    pub is_ready: bool,
    pub in_use: Vec<String>,
    /// Those of the SLURM set in force.
    pub slurm_files: Vec<String>,
    pub slurm_error: Option<String>,
    /// The last SLURM edit has removed much, or is held for that.
    pub slurm_warning: Option<String>,
    pub is_slurm_held: bool,
    pub frozen: Option<FreezeStatus>,
    pub exceptions: Vec<ExceptionStatus>,
    pub last_error: Option<String>,
}

/// A serial as the server knows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Publication {
    pub session_ids: SessionIds,
    pub serial: Serial,
    pub created: Timestamp,
    pub has_table: bool,
    pub counts: Counts,
    pub digest: Digest,
    /// Whether it comes of an operator's order, and so must not wait for the notify interval.
    pub is_urgent: bool,
    pub replication: Option<Replication>,
    /// The serials in the history, the newest first.
    pub earlier: Vec<Serial>,
    /// The announcements and withdrawals since the serial before.
    pub step: Option<[usize; 2]>,
}

impl Publication {
    /// The serial of a delta that only a replica's upstream can have.
    pub fn unseen(&self, body: Body) -> Option<Serial> {
        let Body::Since(from) = body else { return None };
        (self.replication.is_some() && !self.earlier.contains(&from)).then_some(from)
    }
}

impl Offer for Publication {
    fn session_ids(&self) -> &SessionIds {
        &self.session_ids
    }

    fn serial(&self) -> Serial {
        self.serial
    }

    fn has_table(&self) -> bool {
        self.has_table
    }

    fn is_urgent(&self) -> bool {
        self.is_urgent
    }

    fn has_delta(&self, from: Serial) -> bool {
        self.earlier.contains(&from) || self.replication.is_some()
    }
}

/// A serial with all that it takes to answer for it. It never changes, and any thread may read it.
#[derive(Clone, Debug, PartialEq)]
pub struct ServedTable {
    pub publication: Publication,
    pub inputs: TableInputs,
    pub history: History,
}

impl ServedTable {
    pub fn new(published: &Published, inputs: TableInputs) -> ServedTable {
        let history = published.history.clone();
        let newest = history.steps().next().map(|step| &step.diff);
        let publication = Publication {
            session_ids: published.session_ids.clone(),
            serial: published.serial,
            created: published.created,
            has_table: published.has_table,
            counts: published.counts,
            digest: published.digest,
            is_urgent: history.steps().next().is_some_and(|step| is_ordered(step)),
            replication: published.replication,
            earlier: history.resumable().map(|step| step.from).collect(),
            step: newest.map(|diff| [diff.added.len(), diff.withdrawals()]),
        };
        ServedTable { publication, inputs, history }
    }

    /// There is none if a full load is to take its place.
    pub fn delta(&self, from: Serial) -> Option<Diff> {
        self.history.delta(from, self.publication.counts)
    }
}

fn is_ordered(step: &Step) -> bool {
    step.causes
        .iter()
        .any(|cause| matches!(cause, Cause::Exception | Cause::Rollback | Cause::Resume))
}
