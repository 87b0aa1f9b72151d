use std::cmp::Ordering;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Asn, Aspa, Record, RouterKey, Vrp};
use crate::words::counted;

/// A set of records as a router holds it: sorted, unique, one ASPA per customer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    vrps: Vec<Vrp>,
    keys: Vec<RouterKey>,
    aspas: Vec<Aspa>,
}

impl Table {
    pub fn new(vrps: Vec<Vrp>, keys: Vec<RouterKey>, aspas: Vec<Aspa>) -> Self {
        Table { vrps: into_set(vrps), keys: into_set(keys), aspas: Aspa::merge(aspas) }
    }

    pub fn into_parts(self) -> (Vec<Vrp>, Vec<RouterKey>, Vec<Aspa>) {
        (self.vrps, self.keys, self.aspas)
    }

    pub fn vrps(&self) -> &[Vrp] {
        &self.vrps
    }

    pub fn keys(&self) -> &[RouterKey] {
        &self.keys
    }

    pub fn aspas(&self) -> &[Aspa] {
        &self.aspas
    }

    /// In order.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let vrps = self.vrps.iter().copied().map(Record::Vrp);
        let keys = self.keys.iter().cloned().map(Record::Key);
        vrps.chain(keys).chain(self.aspas.iter().cloned().map(Record::Aspa))
    }

    pub fn aspa_of(&self, customer: Asn) -> Option<&Aspa> {
        self.aspas.binary_search_by_key(&customer, Aspa::customer).ok().map(|at| &self.aspas[at])
    }

    /// The IPv4 and the IPv6 VRPs.
    pub fn families(&self) -> [&[Vrp]; 2] {
        self.vrps.split_at(self.vrps.partition_point(|vrp| !vrp.is_ipv6())).into()
    }

    pub fn len(&self) -> usize {
        self.vrps.len() + self.keys.len() + self.aspas.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn counts(&self) -> Counts {
        let [ipv4, ipv6] = self.families().map(<[Vrp]>::len);
        Counts {
            vrps: ipv4 + ipv6,
            ipv4,
            ipv6,
            router_keys: self.keys.len(),
            aspas: self.aspas.len(),
        }
    }

    /// What turns this table into `new`.
    pub fn diff(&self, new: &Table) -> Diff {
        let (vrps, keys) = (differences(&self.vrps, &new.vrps), differences(&self.keys, &new.keys));
        let aspas = differences(&self.aspas, &new.aspas);
        Diff {
            removed: Table { vrps: vrps.0, keys: keys.0, aspas: aspas.0 },
            added: Table { vrps: vrps.1, keys: keys.1, aspas: aspas.1 },
        }
    }

    #[cfg(any(fuzzing, test))]
    pub fn with(&self, diff: &Diff) -> Table {
        self.diff(&diff.removed).removed.union(diff.added.clone())
    }

    /// See [`super::Record::weight`].
    pub fn weight(&self) -> usize {
        self.vrps.len()
            + RouterKey::WEIGHT * self.keys.len()
            + self.aspas.iter().map(Aspa::weight).sum::<usize>()
    }

    fn union(self, other: Table) -> Table {
        Table::new(
            [self.vrps, other.vrps].concat(),
            [self.keys, other.keys].concat(),
            [self.aspas, other.aspas].concat(),
        )
    }
}

impl FromIterator<Record> for Table {
    fn from_iter<I: IntoIterator<Item = Record>>(records: I) -> Table {
        let mut table = Table::default();
        for record in records {
            match record {
                Record::Vrp(vrp) => table.vrps.push(vrp),
                Record::Key(key) => table.keys.push(key),
                Record::Aspa(aspa) => table.aspas.push(aspa),
            }
        }
        Table::new(table.vrps, table.keys, table.aspas)
    }
}

/// The minimal difference between two tables. A changed ASPA stands on both sides, old and new.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diff {
    pub added: Table,
    pub removed: Table,
}

impl Diff {
    pub fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }

    /// This change followed by `next`, less all that cancels out.
    pub fn then(&self, next: &Diff) -> Diff {
        let Diff { removed: still_added, added: newly_removed } = self.added.diff(&next.removed);
        let Diff { removed: still_removed, added: newly_added } = self.removed.diff(&next.added);
        Diff { added: still_added.union(newly_added), removed: still_removed.union(newly_removed) }
    }

    /// The change that undoes this one.
    pub fn inverse(self) -> Diff {
        Diff { added: self.removed, removed: self.added }
    }

    /// Whether a removed ASPA gives way to a new one of its customer, and so is not withdrawn.
    pub fn replaces(&self, removed: &Aspa) -> bool {
        self.added.aspa_of(removed.customer()).is_some()
    }

    pub fn withdrawals(&self) -> usize {
        self.removed.len() - self.removed.aspas.iter().filter(|aspa| self.replaces(aspa)).count()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub vrps: usize,
    pub ipv4: usize,
    pub ipv6: usize,
    pub router_keys: usize,
    pub aspas: usize,
}

impl Counts {
    /// The counts of a table after a change to it.
    pub fn with(self, diff: &Diff) -> Counts {
        let added = diff.added.counts();
        let removed = diff.removed.counts();
        Counts {
            vrps: self.vrps + added.vrps - removed.vrps,
            ipv4: self.ipv4 + added.ipv4 - removed.ipv4,
            ipv6: self.ipv6 + added.ipv6 - removed.ipv6,
            router_keys: self.router_keys + added.router_keys - removed.router_keys,
            aspas: self.aspas + added.aspas - removed.aspas,
        }
    }

    pub fn total(self) -> usize {
        self.vrps + self.router_keys + self.aspas
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Counts { vrps, ipv4, ipv6, router_keys, aspas } = *self;
        let (vrps, keys, aspas) =
            (counted(vrps, "VRP"), counted(router_keys, "router key"), counted(aspas, "ASPA"));
        write!(f, "{vrps} ({ipv4} IPv4, {ipv6} IPv6), {keys}, {aspas}")
    }
}

/// The stable sort merges runs, so the union of a few sorted sets takes linear time.
fn into_set<T: Ord>(mut records: Vec<T>) -> Vec<T> {
    if !records.is_sorted_by(|a, b| a < b) {
        records.sort();
        records.dedup();
    }
    records
}

/// What only `left` holds, and what only `right` holds.
fn differences<T: Ord + Clone>(mut left: &[T], mut right: &[T]) -> (Vec<T>, Vec<T>) {
    let (mut only_left, mut only_right) = (Vec::new(), Vec::new());
    while let ([a, rest_left @ ..], [b, rest_right @ ..]) = (left, right) {
        match a.cmp(b) {
            Ordering::Equal => {
                left = rest_left;
                right = rest_right;
            }
            Ordering::Less => {
                only_left.push(a.clone());
                left = rest_left;
            }
            Ordering::Greater => {
                only_right.push(b.clone());
                right = rest_right;
            }
        }
    }
    only_left.extend_from_slice(left);
    only_right.extend_from_slice(right);
    (only_left, only_right)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{seeded, table};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn two_diffs_compose_to_the_direct_one(a in table(), b in table(), c in table()) {
            prop_assert_eq!(a.diff(&b).then(&b.diff(&c)), a.diff(&c));
        }
    }

    #[test]
    fn aspas_unite_per_customer_and_as0_stays_only_alone() {
        let aspa = |customer, providers: &[u32]| {
            Aspa::new(Asn(customer), providers.iter().copied().map(Asn).collect()).unwrap()
        };
        let aspas = vec![
            aspa(2, &[0]),
            aspa(1, &[9, 7]),
            aspa(1, &[0]),
            aspa(1, &[8, 7]),
            aspa(2, &[0, 0]),
        ];
        let table = Table::new(vec![], vec![], aspas);
        let texts: Vec<_> = table.aspas().iter().map(Aspa::to_string).collect();
        assert_eq!(texts, ["aspa AS1 providers AS7 AS8 AS9", "aspa AS2 providers AS0"]);
    }

    #[test]
    fn a_union_too_large_for_a_pdu_is_left_out() {
        let half = |from: u32| Aspa::new(Asn(1), (from..from + 9000).map(Asn).collect()).unwrap();
        assert!(Table::new(vec![], vec![], vec![half(10), half(20_000)]).is_empty());
    }
}
