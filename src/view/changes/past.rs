//! Making an earlier table from the present one and the changes since.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::{CauseKind, ChangeLog, Point, Version};
use crate::payload::{Digest, Record, Table};
use crate::view::inputs::Input;
use crate::view::{PastSources, TableInputs};

impl ChangeLog {
    /// What routers were given at `point`. `present` is of the newest entry.
    pub fn table_at(&self, point: Point, present: &TableInputs) -> Result<(Version, Table)> {
        let (version, changes) = self.since(point)?;
        let mut was_there = BTreeMap::new();
        for (_, diff) in changes {
            // A record that stands on both sides of one step has changed its cause only.
            diff.removed.records().for_each(|record| _ = was_there.entry(record).or_insert(true));
            diff.added.records().for_each(|record| _ = was_there.entry(record).or_insert(false));
        }
        let table = edited(present.table(), was_there);
        ensure!(Digest::of(&table) == version.digest, "the view's history does not add up");
        Ok((version, table))
    }

    /// What the sources held at `point`, as far as routers could tell. SLURM's changes are not
    /// undone, so that the present rules apply to the result, and a rule that has gone stays gone.
    pub fn sources_at(&self, point: Point, present: &TableInputs) -> Result<PastSources> {
        let (version, changes) = self.since(point)?;
        ensure!(version.has_table, "the view had no table at {point}");
        let mut was_there = BTreeMap::new();
        for (cause, diff) in changes {
            for (table, is_removal) in [(&diff.removed, true), (&diff.added, false)] {
                for record in table.records() {
                    let was_in_source = match (cause.kind, &record) {
                        (CauseKind::Slurm, _) => continue,
                        (CauseKind::SlurmFilter | CauseKind::SlurmAssertion, Record::Aspa(_)) => {
                            continue;
                        }
                        (CauseKind::SlurmFilter, _) => true,
                        (CauseKind::SlurmAssertion, _) => false,
                        _ => is_removal,
                    };
                    was_there.entry(record).or_insert(was_in_source);
                }
            }
        }
        let old = edited(present.merged(), was_there);
        Ok(PastSources { serial: version.serial, sources: with_records(present, &old, version) })
    }
}

/// `table` with the records that are marked true, and without the others.
fn edited(table: Table, marks: BTreeMap<Record, bool>) -> Table {
    let (wanted, unwanted): (Vec<_>, Vec<_>) =
        marks.into_iter().partition(|(_, is_wanted)| *is_wanted);
    let unwanted = Vec::from_iter(unwanted.into_iter().map(|(record, _)| record));
    let kept = table.records().filter(|record| unwanted.binary_search(record).is_err());
    kept.chain(wanted.into_iter().map(|(record, _)| record)).collect()
}

/// Copies of the present sources that together hold exactly `table`. They keep what they know of
/// the records that are still there.
fn with_records(present: &TableInputs, table: &Table, version: Version) -> Vec<Input> {
    let mut sources = present.frozen_sources();
    let diff = present.merged().diff(table);
    sources
        .iter_mut()
        .for_each(|source| source.data.records = source.data.records.without(&diff.removed));
    sources.push(Input::of_table(format!("serial {}", version.serial), &diff.added, version.time));
    sources.retain(|source| source.data.records.has_entries());
    sources
}
