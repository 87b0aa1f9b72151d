//! What a router holds of a cache.

use crate::payload::{Aspa, Counts, Dataset, Diff, Records, RouterKey, Table};

/// A cache's table, in a form that takes a delta at the cost of the delta.
#[derive(Clone, Default)]
pub struct HeldTable {
    pub records: Records,
    pub counts: Counts,
    /// See [`crate::payload::Record::weight`].
    pub(super) weight: usize,
}

impl HeldTable {
    pub fn new(records: Records, counts: Counts) -> HeldTable {
        let keys = records.entries::<RouterKey>().map(|entry| entry.record).collect();
        let aspas = records.entries::<Aspa>().map(|entry| entry.record).collect();
        let weight = counts.vrps + Table::new(vec![], keys, aspas).weight();
        HeldTable { records, counts, weight }
    }

    pub(super) fn of(table: &Table) -> HeldTable {
        HeldTable::new(Records::of(&Dataset::of(table, Default::default())), table.counts())
    }

    pub(super) fn with(&self, diff: &Diff) -> HeldTable {
        HeldTable {
            records: self.records.with_diff(diff),
            counts: self.counts.with(diff),
            weight: self.weight + diff.added.weight() - diff.removed.weight(),
        }
    }
}
