//! A view's long history: every change with its time, serial and cause. It is made from the steps
//! that the journal has stored, and no router is served from it.

mod activity;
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

/// How a serial came about. It is repeated, without changes, if SLURM hides a change of the
/// sources.
#[derive(Clone, Debug, PartialEq)]
pub struct LogEntry {
    pub version: Version,
    /// Absent if the table before it is not known.
    pub changes: Option<Vec<(RecordCause, Diff)>>,
    /// How the sources changed, if SLURM has made something else of that.
    pub before_rules: Option<Diff>,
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
    /// Where a history starts.
    pub fn first(version: Version) -> LogEntry {
        LogEntry { version, changes: None, before_rules: None }
    }

    /// What a log that ends with `newest` lacks, up to `table`. The causes are exact if `previous`
    /// is the table just before.
    pub fn missing(
        newest: Option<Version>,
        previous: Option<&ServedTable>,
        table: &ServedTable,
        now: Timestamp,
    ) -> Vec<LogEntry> {
        let mut entries = Vec::new();
        let mut version = Version::of(table);
        let has_rules = |table: &ServedTable| table.inputs.slurm.exceptions.len() > 0;
        let before_rules = |previous: &ServedTable| {
            (has_rules(previous) || has_rules(table))
                .then(|| previous.inputs.merged_diff(&table.inputs))
        };
        if newest.is_some_and(|newest| newest.is_same_table(&version)) {
            let previous = previous.filter(|old| Version::of(old).is_same_table(&version));
            let hidden = previous.and_then(before_rules).filter(|diff| !diff.is_empty());
            let version = Version { time: now, ..version };
            let entry =
                |diff| LogEntry { version, changes: Some(vec![]), before_rules: Some(diff) };
            return Vec::from_iter(hidden.map(entry));
        }
        let mut steps = table.history.steps().peekable();
        while !newest.is_some_and(|newest| newest.is_same_table(&version)) {
            let Some(step) = steps.next() else {
                entries.push(LogEntry::first(version));
                break;
            };
            let previous =
                previous.filter(|old| old.publication.serial == step.from && entries.is_empty());
            let changes = match previous {
                Some(previous) => cause::explain(previous, table, step),
                None => vec![(RecordCause::of_step(step), step.diff.clone())],
            };
            let before_rules = previous.and_then(before_rules).filter(|diff| *diff != step.diff);
            entries.push(LogEntry { version, changes: Some(changes), before_rules });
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
        entries
            .iter_mut()
            .take(old.min(1))
            .for_each(|entry| *entry = LogEntry::first(entry.version));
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

    /// The serial in force at `point`, and all entries since. A serial stands for the moment at
    /// which it was made.
    fn since(&self, point: Point) -> Result<(Version, &[LogEntry])> {
        let mut place = self.place(point)?;
        let is_repeated = |place: usize| {
            place > 0 && self.0[place - 1].version.is_same_table(&self.0[place].version)
        };
        while matches!(point, Point::Serial(_)) && is_repeated(place) {
            place -= 1;
        }
        let later = &self.0[place + 1..];
        let gap = later.iter().rfind(|entry| entry.changes.is_none());
        ensure!(
            gap.is_none(),
            "the view's history is whole only since {}",
            gap.map(|entry| entry.version.time).unwrap_or_default()
        );
        Ok((self.0[place].version, later))
    }
}
