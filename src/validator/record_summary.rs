//! What the status and the guards need to know of a table, kept up to date change by change.

use itertools::Itertools;

use crate::payload::{
    Aspa, Counts, Dataset, Entry, Kind, Packed, Records, RouterKey, Timestamp, Vrp,
};

/// After a change of more entries, a pass over the table is faster than a search for each.
const MAX_SEARCHES: usize = 4096;

/// The distinct records, and when the last of them expires.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RecordSummary {
    pub counts: Counts,
    pub last_expiry: Option<Timestamp>,
}

/// A change, with the records before and after it.
pub struct Step<'a> {
    pub old: &'a Records,
    pub change: &'a Packed,
    pub new: &'a Records,
}

impl RecordSummary {
    fn of(records: &Records) -> RecordSummary {
        let others = Dataset {
            keys: records.entries().collect(),
            aspas: records.entries().collect(),
            ..Dataset::default()
        };
        let mut counts = others.counts();
        let mut last_expiry = others.expiries().max();
        let mut previous = None;
        records.for_each(|entry: Entry<Vrp>| {
            let is_new = previous.replace(entry.record) != Some(entry.record);
            counts.vrps += usize::from(is_new);
            counts.ipv6 += usize::from(is_new && entry.record.is_ipv6());
            last_expiry = last_expiry.max(Some(entry.expires));
        });
        counts.ipv4 = counts.vrps - counts.ipv6;
        RecordSummary { counts, last_expiry }
    }

    /// `self` is of the old records.
    pub fn after(self, step: &Step) -> RecordSummary {
        if step.change.len() > MAX_SEARCHES {
            return RecordSummary::of(step.new);
        }
        let last_before = step.last_expiry_in(step.old);
        let last_after = step.last_expiry_in(step.new);
        if last_before == self.last_expiry && last_after < last_before {
            return RecordSummary::of(step.new);
        }
        let ipv4 = step.count::<Vrp>(self.counts.ipv4, |vrp| !vrp.is_ipv6());
        let ipv6 = step.count::<Vrp>(self.counts.ipv6, |vrp| vrp.is_ipv6());
        let router_keys = step.count::<RouterKey>(self.counts.router_keys, |_| true);
        let aspas = step.count::<Aspa>(self.counts.aspas, |_| true);
        RecordSummary {
            counts: Counts { vrps: ipv4 + ipv6, ipv4, ipv6, router_keys, aspas },
            last_expiry: self.last_expiry.max(last_after),
        }
    }
}

impl Step<'_> {
    /// How many such records there are after the step.
    fn count<T: Kind>(&self, before: usize, is_counted: impl Fn(&T::Key) -> bool) -> usize {
        let keys = self.change.entries::<T>().map(|entry| entry.record.key());
        let keys = keys.dedup().filter(is_counted).collect_vec();
        let held_in = |records: &Records| {
            keys.iter().filter(|key| records.entries_of::<T>(key).next().is_some()).count()
        };
        before + held_in(self.new) - held_in(self.old)
    }

    /// Of the entries that the change touches.
    fn last_expiry_in(&self, records: &Records) -> Option<Timestamp> {
        fn last<T: Kind>(change: &Packed, records: &Records) -> Option<Timestamp> {
            change.entries::<T>().filter_map(|entry| records.expiry_of(&entry)).max()
        }
        let vrps = last::<Vrp>(self.change, records);
        let keys = last::<RouterKey>(self.change, records);
        vrps.max(keys).max(last::<Aspa>(self.change, records))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{dataset, seeded};

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

        #[test]
        fn a_summary_that_follows_the_changes_is_that_of_the_table(tables in vec(dataset(), 1..6)) {
            let mut old = Records::default();
            let mut summary = RecordSummary::default();
            for data in tables {
                let new = Records::of(&data);
                let change = old.change_to(&new);
                summary = summary.after(&Step { old: &old, change: &change, new: &new });
                prop_assert_eq!(summary.counts, data.counts());
                prop_assert_eq!(summary.last_expiry, data.expiries().max());
                old = new;
            }
        }
    }
}
