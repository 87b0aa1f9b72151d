//! A source's entries as a value that is cheap to copy, to change a little and to compare with an
//! earlier self.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use itertools::{EitherOrBoth, Itertools};

use super::{Anchor, Aspa, Dataset, Diff, Entry, Kind, Packed, RouterKey, Table, Timestamp, Vrp};

/// In a change, the expiry time of an entry that is removed.
const REMOVED: Timestamp = Timestamp(0);
/// The overlay is merged into the base once it has more entries. Tests reach this with few records.
const MAX_OVERLAY: usize = if cfg!(test) { 6 } else { 4096 };

/// A large base, and the few changes made to it since.
///
/// A change is a [`Packed`] list of the entries that are new or have a new expiry time, and of
/// those that are removed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Records {
    base: Packed,
    overlay: Packed,
}

impl Records {
    /// `data` must be normalised.
    pub fn of(data: &Dataset) -> Records {
        fn present<T: Clone>(entries: &[Entry<T>]) -> impl Iterator<Item = Entry<T>> {
            let earliest = Timestamp(REMOVED.0 + 1);
            let entries = entries.iter().cloned();
            entries.map(move |entry| Entry { expires: entry.expires.max(earliest), ..entry })
        }
        let base = Packed::new(present(&data.vrps), present(&data.keys), present(&data.aspas));
        Records { base, overlay: Packed::default() }
    }

    pub fn from_layers([base, overlay]: [Packed; 2]) -> Records {
        Records { base, overlay }
    }

    /// The base and the overlay.
    pub fn layers(&self) -> [&Packed; 2] {
        [&self.base, &self.overlay]
    }

    /// The layers as sealed files, for another process.
    pub fn share(&mut self) -> io::Result<[Arc<OwnedFd>; 2]> {
        Ok([self.base.share()?, self.overlay.share()?])
    }

    pub fn entries<T: Kind>(&self) -> impl Iterator<Item = Entry<T>> {
        self.entries_from(|_| false)
    }

    /// Leaves out the entries at the start for which `is_before` holds.
    pub fn entries_from<T: Kind>(
        &self,
        is_before: impl Fn(&T) -> bool + Copy,
    ) -> impl Iterator<Item = Entry<T>> {
        let base = T::entries_from(&self.base, is_before);
        let overlay = T::entries_from(&self.overlay, is_before);
        overlaid(base, overlay).filter(is_present)
    }

    /// Like [`Records::entries`], and several times as fast.
    #[inline]
    pub fn for_each<T: Kind>(&self, mut visit: impl FnMut(Entry<T>)) {
        let mut overlay = self.overlay.entries::<T>();
        let mut next = overlay.next();
        self.base.entries::<T>().for_each(
            #[inline(always)]
            |entry| {
                let mut is_replaced = false;
                while let Some(upper) = next.take_if(|upper| upper.order(&entry).is_le()) {
                    is_replaced = upper.order(&entry).is_eq();
                    if is_present(&upper) {
                        visit(upper);
                    }
                    next = overlay.next();
                }
                if !is_replaced && is_present(&entry) {
                    visit(entry);
                }
            },
        );
        next.into_iter().chain(overlay).filter(is_present).for_each(visit);
    }

    /// The entries of one record, or for ASPAs of one customer.
    pub fn entries_of<T: Kind>(&self, key: &T::Key) -> impl Iterator<Item = Entry<T>> {
        let is_before = move |record: &T| record.key() < *key;
        let has_key = move |entry: &Entry<T>| entry.record.key() == *key;
        let base = T::entries_from(&self.base, is_before).take_while(has_key);
        let overlay = T::entries_from(&self.overlay, is_before).take_while(has_key);
        overlaid(base, overlay).filter(is_present)
    }

    /// These records after some changes, the oldest first.
    pub fn with(&self, changes: &[Packed]) -> Records {
        let changes = [std::slice::from_ref(&self.overlay), changes].concat();
        let overlay = Packed::new(latest(&changes), latest(&changes), latest(&changes));
        let changed = Records { base: self.base.clone(), overlay };
        if changed.overlay.len() <= MAX_OVERLAY {
            return changed;
        }
        let base = Packed::new(changed.entries(), changed.entries(), changed.entries());
        Records { base, overlay: Packed::default() }
    }

    /// Less the entries that have expired by `time`.
    pub fn live_at(&self, time: Timestamp) -> Records {
        fn expired<T: Kind>(records: &Records, time: Timestamp) -> impl Iterator<Item = Entry<T>> {
            let expired = records.entries().filter(move |entry| entry.expires <= time);
            expired.map(|entry| Entry::removal(entry.record, entry.anchor))
        }
        self.with(&[Packed::new(expired(self, time), expired(self, time), expired(self, time))])
    }

    /// Less all entries of the table's records. An ASPA stands for all of its customer's.
    pub fn without(&self, table: &Table) -> Records {
        fn removals<T: Kind>(records: &Records, unwanted: &[T]) -> impl Iterator<Item = Entry<T>> {
            let entries = unwanted
                .iter()
                .flat_map(|record| records.entries_of::<T>(&record.key()).collect_vec());
            entries.map(|entry| Entry::removal(entry.record, entry.anchor))
        }
        let vrps = removals(self, table.vrps());
        self.with(&[Packed::new(vrps, removals(self, table.keys()), removals(self, table.aspas()))])
    }

    pub fn has_entries(&self) -> bool {
        self.entries::<Vrp>().next().is_some()
            || self.entries::<RouterKey>().next().is_some()
            || self.entries::<Aspa>().next().is_some()
    }

    /// For records without trust anchors or times.
    pub fn with_diff(&self, Diff { added, removed }: &Diff) -> Records {
        fn entries<T: Kind>(added: &[T], removed: &[T]) -> impl Iterator<Item = Entry<T>> {
            let entry = |record: &T, expires| Entry {
                record: record.clone(),
                anchor: Anchor::UNKNOWN,
                expires,
            };
            let removed = removed.iter().map(move |record| entry(record, REMOVED));
            overlaid(removed, added.iter().map(move |record| entry(record, Timestamp::NEVER)))
        }
        self.with(&[Packed::new(
            entries(added.vrps(), removed.vrps()),
            entries(added.keys(), removed.keys()),
            entries(added.aspas(), removed.aspas()),
        )])
    }

    /// The change that leads to `new`. If both have the same base, only the overlays are read.
    pub fn change_to(&self, new: &Records) -> Packed {
        if self.base == new.base {
            let keys = self.overlay_change(new);
            return Packed::new(self.overlay_change(new), keys, self.overlay_change(new));
        }
        if self.overlay.is_empty() && new.overlay.is_empty() {
            let [old_vrps, new_vrps] = self.base.unlike_vrps(&new.base);
            let vrps = difference(old_vrps.into_iter(), new_vrps.into_iter());
            let keys = difference(self.entries(), new.entries());
            return Packed::new(vrps, keys, difference(self.entries(), new.entries()));
        }
        Packed::new(
            difference(self.entries(), new.entries()),
            difference(self.entries(), new.entries()),
            difference(self.entries(), new.entries()),
        )
    }

    fn overlay_change<T: Kind>(&self, new: &Records) -> impl Iterator<Item = Entry<T>> {
        let touched =
            self.overlay.entries::<T>().merge_join_by(new.overlay.entries(), Entry::order);
        let touched = touched.filter(|pair| !matches!(pair, EitherOrBoth::Both(a, b) if a == b));
        touched.map(EitherOrBoth::into_left).filter_map(|entry| {
            let expires = new.expiry_of(&entry);
            let change = Entry { expires: expires.unwrap_or(REMOVED), ..entry };
            (expires != self.expiry_of(&change)).then_some(change)
        })
    }

    /// Of the entry with the same record and trust anchor.
    pub fn expiry_of<T: Kind>(&self, entry: &Entry<T>) -> Option<Timestamp> {
        let key = entry.record.key();
        let own = self.entries_of::<T>(&key).find(|own| own.order(entry).is_eq());
        own.map(|own| own.expires)
    }

    /// `anchors` are the names of the trust anchors.
    pub fn to_dataset(&self, anchors: &[String]) -> Dataset {
        Dataset {
            vrps: self.entries().collect(),
            keys: self.entries().collect(),
            aspas: self.entries().collect(),
            anchors: anchors.to_vec(),
            ..Dataset::default()
        }
    }

    /// All records, whenever they expire.
    pub fn to_table(&self) -> Table {
        Dataset::into_table([self.to_dataset(&[])])
    }
}

impl<T> Entry<T> {
    /// The entry of a change that removes this record.
    pub fn removal(record: T, anchor: Anchor) -> Entry<T> {
        Entry { record, anchor, expires: REMOVED }
    }

    /// Whether this entry of a change removes one.
    pub fn is_removal(&self) -> bool {
        self.expires == REMOVED
    }
}

fn is_present<T>(entry: &Entry<T>) -> bool {
    !entry.is_removal()
}

/// Merges two sorted lists. Where both have an entry, that of `upper` counts.
fn overlaid<T: Kind>(
    lower: impl Iterator<Item = Entry<T>>,
    upper: impl Iterator<Item = Entry<T>>,
) -> impl Iterator<Item = Entry<T>> {
    lower.merge_join_by(upper, Entry::order).map(EitherOrBoth::into_right)
}

/// The last word of some changes on each entry.
fn latest<T: Kind>(changes: &[Packed]) -> impl Iterator<Item = Entry<T>> {
    let mut entries: Vec<_> = changes.iter().rev().flat_map(Packed::entries::<T>).collect();
    // The sort is stable, and merges the sorted runs.
    entries.sort_by(Entry::order);
    entries.dedup_by(|older, newer| older.order(newer).is_eq());
    entries.into_iter()
}

fn difference<T: Kind>(
    old: impl Iterator<Item = Entry<T>>,
    new: impl Iterator<Item = Entry<T>>,
) -> impl Iterator<Item = Entry<T>> {
    old.merge_join_by(new, Entry::order).filter_map(|pair| match pair {
        EitherOrBoth::Both(old, new) => (old.expires != new.expires).then_some(new),
        EitherOrBoth::Left(old) => Some(Entry { expires: REMOVED, ..old }),
        EitherOrBoth::Right(new) => Some(new),
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{dataset, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn changes_lead_from_any_records_to_any_others(datasets in vec(dataset(), 2..7)) {
            let first = Records::of(&datasets[0]);
            let mut versions = vec![first.clone()];
            let mut changes = Vec::new();
            for data in &datasets[1..] {
                let last = versions.last().unwrap();
                changes.push(last.change_to(&Records::of(data)));
                versions.push(last.with(&changes[changes.len() - 1..]));
                prop_assert_eq!(&versions.last().unwrap().to_dataset(&[]), data);
                prop_assert_eq!(&first.with(&changes).to_dataset(&[]), data);
            }
            for (records, data) in versions.iter().zip(&datasets) {
                let mut visited = Vec::new();
                records.for_each(|entry| visited.push(entry));
                prop_assert_eq!(&visited, &data.vrps);
            }
            // Overlays on one base give the same change as a comparison of all entries.
            for (old, old_data) in versions.iter().zip(&datasets) {
                for (new, new_data) in versions.iter().zip(&datasets) {
                    let compared = Records::of(old_data).change_to(&Records::of(new_data));
                    prop_assert_eq!(old.change_to(new), compared);
                }
            }
        }

        #[test]
        fn the_bytes_read_back_and_none_may_be_missing(data in dataset()) {
            let mut records = Records::of(&data);
            let bytes = records.base.bytes().to_vec();
            let layers = records.share().unwrap().map(|file| Packed::from_file(file).unwrap());
            prop_assert_eq!(Records::from_layers(layers).to_dataset(&[]), data);
            for len in 0..bytes.len() {
                prop_assert!(Packed::from_bytes(bytes[..len].to_vec()).is_err());
            }
        }
    }
}
