//! Making an earlier table from the present one and the changes since.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};

use super::{CauseKind, ChangeLog, LogEntry, Point, Version};
use crate::payload::{Diff, Digest, Record, Table};
use crate::view::inputs::Input;
use crate::view::{PastSources, TableInputs};

/// Ends the name of the source that holds the IRR records which a rollback brings back.
const IRR_MARK: &str = " (IRR)";

impl ChangeLog {
    /// What routers were given at `point`. `present` is of the newest entry.
    pub fn table_at(&self, point: Point, present: &TableInputs) -> Result<(Version, Table)> {
        let (version, entries) = self.since(point)?;
        let groups = entries.iter().flat_map(|entry| entry.changes.iter().flatten());
        let table = undo(present.table(), groups.map(|(_, diff)| diff));
        ensure!(Digest::of(&table) == version.digest, "the view's history does not add up");
        Ok((version, table))
    }

    /// What the sources held at `point`. The present rules are to apply to it.
    pub fn sources_at(&self, point: Point, present: &TableInputs) -> Result<PastSources> {
        let (version, entries) = self.since(point)?;
        ensure!(version.has_table, "the view had no table at {point}");
        let old = undo(present.merged(), entries.iter().flat_map(LogEntry::of_sources));
        let sources = with_records(present, &old, &lost_by_irr(present, entries), version);
        Ok(PastSources { serial: version.serial, sources })
    }
}

impl LogEntry {
    /// An entry that was made again after a crash knows only what routers got.
    fn of_sources(&self) -> impl Iterator<Item = &Diff> {
        let groups = self.changes.iter().flatten().filter(|_| self.before_rules.is_none());
        let groups = groups.filter(|(cause, _)| cause.kind != CauseKind::Slurm);
        groups.map(|(_, diff)| diff).chain(&self.before_rules)
    }
}

/// `table` as it was before the changes, of which the oldest comes first.
fn undo<'a>(table: Table, changes: impl Iterator<Item = &'a Diff>) -> Table {
    let mut was_there = BTreeMap::<Record, bool>::new();
    for diff in changes {
        diff.removed.records().for_each(|record| _ = was_there.entry(record).or_insert(true));
        diff.added.records().for_each(|record| _ = was_there.entry(record).or_insert(false));
    }
    let (wanted, unwanted): (Vec<_>, Vec<_>) =
        was_there.into_iter().partition(|(_, is_wanted)| *is_wanted);
    let unwanted = Vec::from_iter(unwanted.into_iter().map(|(record, _)| record));
    let kept = table.records().filter(|record| unwanted.binary_search(record).is_err());
    kept.chain(wanted.into_iter().map(|(record, _)| record)).collect()
}

/// The records whose first withdrawal in `entries` came from an IRR.
fn lost_by_irr(present: &TableInputs, entries: &[LogEntry]) -> BTreeSet<Record> {
    let irrs = present.sources.iter().filter(|source| source.is_irr);
    let irrs = BTreeSet::from_iter(irrs.map(|source| Input::unfrozen_name(&source.name)));
    let mut lost = BTreeSet::new();
    for (cause, diff) in entries.iter().rev().flat_map(|entry| entry.changes.iter().flatten()) {
        let name = cause.source.as_deref().map(Input::unfrozen_name).unwrap_or_default();
        let is_irr = name.ends_with(IRR_MARK) || irrs.contains(name);
        for record in diff.removed.records() {
            match is_irr {
                true => lost.insert(record),
                false => lost.remove(&record),
            };
        }
    }
    lost
}

/// Copies of the present sources that together hold exactly `table`. They keep what they know of
/// the records that are still there. Those that come back keep their mark if they are in `of_irr`.
fn with_records(
    present: &TableInputs,
    table: &Table,
    of_irr: &BTreeSet<Record>,
    version: Version,
) -> Vec<Input> {
    let mut sources = present.frozen_sources();
    let diff = present.merged().diff(table);
    sources
        .iter_mut()
        .for_each(|source| source.data.records = source.data.records.without(&diff.removed));
    for (is_irr, mark) in [(false, ""), (true, IRR_MARK)] {
        let records = diff.added.records().filter(|record| of_irr.contains(record) == is_irr);
        let name = format!("serial {}{mark}", version.serial);
        sources.push(Input { is_irr, ..Input::of_table(name, &records.collect(), version.time) });
    }
    sources.retain(|source| source.data.records.has_entries());
    sources
}
