//! A view's long history: every change with its time, serial and cause. It is made from the steps
//! that the journal has stored, and no router is served from it.

mod cause;
mod listing;
mod past;
mod point;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::ServedTable;
use crate::payload::{Diff, Digest, Timestamp};
use crate::rtr::Serial;
pub use cause::{CauseKind, RecordCause};
pub use listing::{ChangeList, ChangesQuery, RecordJson, Selection, Story, Turn};
pub use point::Point;

/// One serial of a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub serial: Serial,
    pub time: Timestamp,
    pub digest: Digest,
    pub has_table: bool,
}

/// How a serial came about.
#[derive(Clone, Debug, PartialEq)]
pub struct LogEntry {
    pub version: Version,
    /// Absent if the table before it is not known.
    pub changes: Option<Vec<(RecordCause, Diff)>>,
}

/// The entries that are kept, the oldest first.
pub struct ChangeLog(Vec<LogEntry>);

impl Version {
    pub fn of(table: &ServedTable) -> Version {
        let publication = &table.publication;
        Version {
            serial: publication.serial,
            time: publication.created,
            digest: publication.digest,
            has_table: publication.has_table,
        }
    }

    pub fn is_same_table(&self, other: &Version) -> bool {
        (self.serial, self.digest) == (other.serial, other.digest)
    }
}

impl LogEntry {
    /// What a log that ends with `newest` lacks, up to `table`. The causes are exact if `previous`
    /// is the table just before.
    pub fn missing(
        newest: Option<Version>,
        previous: Option<&ServedTable>,
        table: &ServedTable,
    ) -> Vec<LogEntry> {
        let mut entries = Vec::new();
        let mut version = Version::of(table);
        let mut steps = table.history.steps().peekable();
        while !newest.is_some_and(|newest| newest.is_same_table(&version)) {
            let Some(step) = steps.next() else {
                entries.push(LogEntry { version, changes: None });
                break;
            };
            let previous =
                previous.filter(|old| old.publication.serial == step.from && entries.is_empty());
            let changes = match previous {
                Some(previous) => cause::explain(previous, table, step),
                None => vec![(RecordCause::of_step(step), step.diff.clone())],
            };
            entries.push(LogEntry { version, changes: Some(changes) });
            let digest = version.digest.with(&step.diff.clone().inverse());
            // Of the oldest serial it is known only that it stood just before the step.
            let just_before = Timestamp(step.time.wall.0.saturating_sub(1));
            let known = previous.map(|old| old.publication.created);
            let time =
                steps.peek().map(|earlier| earlier.time.wall).or(known).unwrap_or(just_before);
            version =
                Version { serial: step.from, time, digest, has_table: digest != Digest::default() };
        }
        entries.reverse();
        entries
    }
}

impl ChangeLog {
    /// Of the entries from before `oldest`, only the last stays, without its changes.
    pub fn new(mut entries: Vec<LogEntry>, oldest: Timestamp) -> ChangeLog {
        let old = entries.iter().take_while(|entry| entry.version.time < oldest).count();
        entries.drain(..old.saturating_sub(1));
        entries.iter_mut().take(old.min(1)).for_each(|entry| entry.changes = None);
        ChangeLog(entries)
    }

    pub fn newest(&self) -> Option<Version> {
        self.0.last().map(|entry| entry.version)
    }

    /// The entry that was in force at `point`.
    fn place(&self, point: Point) -> Result<usize> {
        let first = self.0.first().context("the view has no history yet")?.version;
        let place = self.0.iter().rposition(|LogEntry { version, .. }| match point {
            Point::Time(time) => version.time <= time,
            Point::Serial(serial) => version.serial == serial,
        });
        place.with_context(|| {
            format!(
                "{point} is not in the view's history, which starts at {} with serial {}",
                first.time, first.serial
            )
        })
    }

    /// The serial in force at `point`, and all changes since, the oldest first.
    fn since(&self, point: Point) -> Result<(Version, impl Iterator<Item = &(RecordCause, Diff)>)> {
        let place = self.place(point)?;
        let later = &self.0[place + 1..];
        let gap = later.iter().rfind(|entry| entry.changes.is_none());
        ensure!(
            gap.is_none(),
            "the view's history is whole only since {}",
            gap.map(|entry| entry.version.time).unwrap_or_default()
        );
        Ok((self.0[place].version, later.iter().flat_map(|entry| entry.changes.iter().flatten())))
    }
}
