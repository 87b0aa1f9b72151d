use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::{Aspa, Counts, RouterKey, Table, Timestamp, Vrp};

/// A trust anchor, by its place in [`Dataset::anchors`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Anchor(pub u16);

impl Anchor {
    pub const UNKNOWN: Anchor = Anchor(u16::MAX);
}

/// A record with what a source says about it and routers are not told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<T> {
    pub record: T,
    pub anchor: Anchor,
    pub expires: Timestamp,
}

impl<T: Ord> Entry<T> {
    /// The order of entries in a list, in which the time plays no part.
    #[inline(always)]
    pub fn order(&self, other: &Entry<T>) -> Ordering {
        self.record.cmp(&other.record).then(self.anchor.cmp(&other.anchor))
    }
}

/// All that one source holds. Once normalised, it is sorted and has a record once per trust anchor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dataset {
    pub vrps: Vec<Entry<Vrp>>,
    pub keys: Vec<Entry<RouterKey>>,
    /// Not yet united per customer, because each expires in its own time.
    pub aspas: Vec<Entry<Aspa>>,
    pub anchors: Vec<String>,
    /// When the data says it was made.
    pub generated: Option<Timestamp>,
    pub skipped: Skipped,
    pub lists: Lists,
}

/// The lists that an export has, even if they are empty. Snapshots do not keep this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lists {
    pub keys: bool,
    pub aspas: bool,
}

impl Dataset {
    /// Names past this many count as unknown: some writers put comments where the trust anchor
    /// goes.
    const MAX_ANCHORS: usize = 64;

    /// For a table that comes without trust anchors or times.
    pub fn of(table: &Table, skipped: Skipped) -> Dataset {
        fn entries<T: Clone>(records: &[T]) -> Vec<Entry<T>> {
            records
                .iter()
                .map(|record| Entry {
                    record: record.clone(),
                    anchor: Anchor::UNKNOWN,
                    expires: Timestamp::NEVER,
                })
                .collect()
        }
        Dataset {
            vrps: entries(table.vrps()),
            keys: entries(table.keys()),
            aspas: entries(table.aspas()),
            skipped,
            ..Dataset::default()
        }
    }

    pub fn anchor(&mut self, name: &str) -> Anchor {
        match self.anchors.iter().position(|known| known == name) {
            Some(at) => Anchor(at as u16),
            None if name.is_empty() || self.anchors.len() >= Self::MAX_ANCHORS => Anchor::UNKNOWN,
            None => {
                self.anchors.push(name.to_owned());
                Anchor(self.anchors.len() as u16 - 1)
            }
        }
    }

    pub fn normalise(&mut self) {
        // Validators sort by address and differ in the rest. This leaves the sort below nothing to
        // do.
        if self.vrps.is_sorted_by_key(|entry| entry.record.address_key()) {
            self.vrps
                .chunk_by_mut(|a, b| a.record.address_key() == b.record.address_key())
                .for_each(sort);
        }
        normalise(&mut self.vrps);
        normalise(&mut self.keys);
        normalise(&mut self.aspas);
    }

    /// Numbers the trust anchors by name, so that the order of a file changes no entry.
    pub fn sort_anchors(&mut self) {
        fn renumber<T: Ord>(entries: &mut [Entry<T>], numbers: &[Anchor]) {
            for entry in entries.iter_mut() {
                entry.anchor = *numbers.get(usize::from(entry.anchor.0)).unwrap_or(&entry.anchor);
            }
            entries.chunk_by_mut(|a, b| a.record == b.record).for_each(sort);
        }
        let unsorted = self.anchors.clone();
        self.anchors.sort();
        let numbers: Vec<_> = unsorted.iter().map(|name| self.anchor(name)).collect();
        renumber(&mut self.vrps, &numbers);
        renumber(&mut self.keys, &numbers);
        renumber(&mut self.aspas, &numbers);
    }

    #[cfg(any(fuzzing, test))]
    pub fn len(&self) -> usize {
        self.vrps.len() + self.keys.len() + self.aspas.len()
    }

    pub fn expiries(&self) -> impl Iterator<Item = Timestamp> {
        let vrps = self.vrps.iter().map(|entry| entry.expires);
        let keys = self.keys.iter().map(|entry| entry.expires);
        vrps.chain(keys).chain(self.aspas.iter().map(|entry| entry.expires))
    }

    /// The distinct records of a normalised dataset.
    pub fn counts(&self) -> Counts {
        fn distinct<T, K: PartialEq>(entries: &[Entry<T>], key: impl Fn(&T) -> K) -> usize {
            entries.chunk_by(|a, b| key(&a.record) == key(&b.record)).count()
        }
        let (ipv4, ipv6) =
            self.vrps.split_at(self.vrps.partition_point(|entry| !entry.record.is_ipv6()));
        let (ipv4, ipv6) = (distinct(ipv4, |vrp| *vrp), distinct(ipv6, |vrp| *vrp));
        let router_keys = distinct(&self.keys, RouterKey::clone);
        Counts {
            vrps: ipv4 + ipv6,
            ipv4,
            ipv6,
            router_keys,
            aspas: distinct(&self.aspas, Aspa::customer),
        }
    }

    pub fn forget_expiry(&mut self) {
        self.vrps.iter_mut().for_each(|entry| entry.expires = Timestamp::NEVER);
        self.keys.iter_mut().for_each(|entry| entry.expires = Timestamp::NEVER);
        self.aspas.iter_mut().for_each(|entry| entry.expires = Timestamp::NEVER);
    }

    /// Drops the records whose time has come.
    pub fn expire(&mut self, now: Timestamp) {
        self.vrps.retain(|entry| entry.expires > now);
        self.keys.retain(|entry| entry.expires > now);
        self.aspas.retain(|entry| entry.expires > now);
    }

    /// The union of some datasets.
    pub fn into_table(datasets: impl IntoIterator<Item = Dataset>) -> Table {
        fn take<T>(all: &mut Vec<T>, entries: Vec<Entry<T>>) {
            let records = entries.into_iter().map(|entry| entry.record);
            // Collecting reuses the allocation.
            if all.is_empty() { *all = records.collect() } else { all.extend(records) }
        }
        let (mut vrps, mut keys, mut aspas) = Default::default();
        for dataset in datasets {
            take(&mut vrps, dataset.vrps);
            take(&mut keys, dataset.keys);
            take(&mut aspas, dataset.aspas);
        }
        Table::new(vrps, keys, aspas)
    }
}

fn sort<T: Ord>(entries: &mut [Entry<T>]) {
    entries.sort_unstable_by(|a, b| {
        (&a.record, a.anchor, b.expires).cmp(&(&b.record, b.anchor, a.expires))
    });
}

/// Of duplicates, the one that expires last stays.
fn normalise<T: Ord>(entries: &mut Vec<Entry<T>>) {
    sort(entries);
    entries.dedup_by(|later, first| later.record == first.record && later.anchor == first.anchor);
}

/// The entries of an input that were left out.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Skipped {
    pub count: usize,
    /// The first few, each with its place and cause.
    pub samples: Vec<String>,
}

impl Skipped {
    const MAX_SAMPLES: usize = 5;

    pub fn note(&mut self, describe: impl FnOnce() -> String) {
        self.count += 1;
        if self.samples.len() < Self::MAX_SAMPLES {
            self.samples.push(describe());
        }
    }
}
