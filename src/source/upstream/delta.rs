//! Asking a replica's upstream for the delta from a serial that the replica has not seen.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Client;
use crate::config::{Limits, Source, Span, Url};
use crate::payload::{Diff, Digest, Table};
use crate::rtr::Serial;
use crate::rtr::router::Position;
use crate::view::{Attempt, SourceReport};

/// No router waits for longer.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The delta that a router needs.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DeltaQuery {
    pub from: Serial,
    /// What the replica serves, and the digest of that table.
    pub to: Position,
    pub digest: Digest,
}

impl DeltaQuery {
    /// Nothing if the upstream has no such delta. `report` gives the newest of its follower.
    pub fn ask(
        self,
        url: &Url,
        source: &Source,
        limits: &Limits,
        report: impl Fn() -> SourceReport,
    ) -> Result<Option<Diff>> {
        ensure!(report().attempt == Attempt::Answered, "the upstream is not connected");
        let source = Source { timeout: Some(Span(TIMEOUT)), ..source.clone() };
        let from = Position { serial: self.from, ..self.to };
        let Some((diff, end)) = Client::new(url, &source, limits).delta_since(from)? else {
            return Ok(None);
        };
        self.check(&diff, end, &report()).map(|()| Some(diff))
    }

    /// The delta must lead to the very table that the replica serves.
    pub fn check(self, diff: &Diff, end: Position, report: &SourceReport) -> Result<()> {
        ensure!(end == self.to, "the upstream is at serial {}", end.serial);
        let data = report.data.as_ref().filter(|_| report.attempt == Attempt::Answered);
        let table = data.map(|data| data.records.to_table()).unwrap_or_default();
        let absent = |records: &Table| records.diff(&table).removed.len();
        let fits = Digest::of(&table) == self.digest
            && absent(&diff.added) == 0
            && absent(&diff.removed) == diff.removed.len();
        ensure!(fits, "the upstream's delta does not fit the table");
        Ok(())
    }
}
