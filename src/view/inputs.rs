//! A table as a function of its inputs: whole, or only for the records that a change touches.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use ipnet::IpNet;
use itertools::Itertools;

use super::{Data, Origin, SlurmSet};
use crate::payload::{
    Asn, Aspa, Counts, Dataset, Diff, Digest, Entry, Kind, Now, Packed, RouterKey, Table,
    Timestamp, Vrp,
};
use crate::slurm::Rule;

/// The VRPs in one part of a pass over a table. They fit the processor's cache.
const RUN_LEN: usize = if cfg!(test) { 3 } else { 8192 };
/// Ends the name of a source's frozen copy.
const FROZEN_MARK: &str = " (frozen)";

/// All that decides a table. A clone shares the records.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableInputs {
    pub sources: Vec<Input>,
    pub slurm: Arc<SlurmSet>,
    /// The records that have expired by then are left out.
    pub cutoff: Timestamp,
    /// Whether VRPs that are known only from an IRR are marked.
    pub marks_irr: bool,
}

/// One source's part in a table.
#[derive(Clone, Debug, PartialEq)]
pub struct Input {
    pub name: String,
    pub data: Data,
    pub check_expiry: bool,
    pub is_irr: bool,
}

/// The records whose place in a table may have changed. ASPAs are given by their customers.
#[derive(Default)]
pub struct Touched {
    vrps: Vec<Vrp>,
    keys: Vec<RouterKey>,
    customers: Vec<Asn>,
}

impl Touched {
    pub fn add(&mut self, change: &Packed) {
        self.vrps.extend(change.entries::<Vrp>().map(|entry| entry.record));
        self.keys.extend(change.entries::<RouterKey>().map(|entry| entry.record));
        self.customers.extend(change.entries::<Aspa>().map(|entry| entry.record.customer()));
    }

    pub fn len(&self) -> usize {
        self.vrps.len() + self.keys.len() + self.customers.len()
    }
}

/// Gathers VRPs that come in order into small tables.
struct Runs<F> {
    run: Vec<Vrp>,
    visit: F,
}

impl<F: FnMut(Table)> Runs<F> {
    /// Equal VRPs come one after another. Such a VRP is known only from an IRR if each is.
    #[inline(always)]
    fn add(&mut self, vrp: Vrp, is_irr: bool) {
        if let Some(last) = self.run.last_mut() {
            if last.address_bits() == vrp.address_bits() && last.marked_irr(false) == vrp {
                *last = vrp.marked_irr(last.is_irr() && is_irr);
                return;
            }
            if last.is_ipv6() != vrp.is_ipv6() || self.run.len() == RUN_LEN {
                self.end_run();
            }
        }
        self.run.push(vrp.marked_irr(is_irr));
    }

    fn end_run(&mut self) {
        let run = mem::replace(&mut self.run, Vec::with_capacity(RUN_LEN));
        (self.visit)(Table::new(run, vec![], vec![]));
    }
}

impl Input {
    /// For a table of the past, of which only the records are known.
    pub fn of_table(name: String, table: &Table, made: Timestamp) -> Input {
        let origin = Origin { from: name.clone(), date: Some(made), revision: String::new() };
        let now = Now { wall: made, uptime: Default::default() };
        let data = Data::new(Dataset::of(table, Default::default()), origin, now);
        Input { name, data, check_expiry: false, is_irr: false }
    }

    /// For a frozen copy, the name of its original.
    pub fn unfrozen_name(name: &str) -> &str {
        name.trim_end_matches(FROZEN_MARK)
    }

    fn vrps(&self) -> impl Iterator<Item = Entry<Vrp>> {
        self.data.records.entries()
    }

    pub fn is_live<T>(&self, entry: &Entry<T>, cutoff: Timestamp) -> bool {
        !self.check_expiry || entry.expires > cutoff
    }

    fn live<T: Kind>(&self, key: &T::Key, cutoff: Timestamp) -> impl Iterator<Item = T> {
        let entries = self.data.records.entries_of(key);
        entries.filter(move |entry| self.is_live(entry, cutoff)).map(|entry| entry.record)
    }
}

impl TableInputs {
    pub fn table(&self) -> Table {
        let mut vrps = Vec::new();
        self.for_each_run(|run| vrps.extend_from_slice(run.vrps()));
        let (_, keys, aspas) = self.keys_and_aspas().into_parts();
        Table::new(vrps, keys, aspas)
    }

    /// What checks that a table is this one.
    pub fn summary(&self) -> (Counts, Digest) {
        let mut summary = (Counts::default(), Digest::default());
        let mut add = |added| {
            let diff = Diff { added, ..Diff::default() };
            summary = (summary.0.with(&diff), summary.1.with(&diff));
        };
        self.for_each_run(&mut add);
        add(self.keys_and_aspas());
        summary
    }

    /// The table's VRPs in order, a few of one address family at a time. That is much faster than
    /// to fill fresh memory with all of them.
    pub fn for_each_run(&self, visit: impl FnMut(Table)) {
        let rules = self.slurm.exceptions.index();
        let mut runs = Runs { run: Vec::new(), visit };
        // The rest is merged into a pass over the largest source.
        let sources = self.sources.iter();
        let mut sources = sources.sorted_by_key(|source| Reverse(source.data.metadata.counts.vrps));
        let largest = sources.next();
        let of_other = |source| {
            let entries = Input::vrps(source).filter(|entry| self.admits(source, entry));
            entries.map(move |entry| (entry.record, source.is_irr && self.marks_irr))
        };
        let asserted = rules.asserted_vrps().map(|vrp| (vrp, false));
        let mut rest = sources.map(of_other).kmerge().merge(asserted);
        let mut next = rest.next();
        if let Some(largest) = largest {
            let is_irr = largest.is_irr && self.marks_irr;
            largest.data.records.for_each(
                #[inline(always)]
                |entry: Entry<Vrp>| {
                    while let Some((vrp, is_irr)) = next.take_if(|(vrp, _)| *vrp <= entry.record) {
                        runs.add(vrp, is_irr);
                        next = rest.next();
                    }
                    if self.admits(largest, &entry) {
                        runs.add(entry.record, is_irr);
                    }
                },
            );
        }
        next.into_iter().chain(rest).for_each(|(vrp, is_irr)| runs.add(vrp, is_irr));
        runs.end_run();
    }

    /// Whether an entry has neither expired nor is filtered.
    #[inline(always)]
    fn admits(&self, source: &Input, entry: &Entry<Vrp>) -> bool {
        source.is_live(entry, self.cutoff)
            && !self.slurm.exceptions.index().filters_vrp(&entry.record)
    }

    /// The table without its VRPs.
    pub fn keys_and_aspas(&self) -> Table {
        let rules = self.slurm.exceptions.index();
        let keys = rules.asserted_keys().collect();
        let mut all =
            Touched { vrps: vec![], keys, customers: rules.asserted_customers().collect() };
        for records in self.sources.iter().map(|source| &source.data.records) {
            records.for_each(|entry: Entry<RouterKey>| all.keys.push(entry.record));
            records.for_each(|entry: Entry<Aspa>| all.customers.push(entry.record.customer()));
        }
        self.part(&all)
    }

    /// Each SLURM rule, with what it does to this table.
    pub fn rules(&self) -> Vec<Rule> {
        match self.slurm.exceptions.len() {
            0 => Vec::new(),
            _ => self.slurm.exceptions.apply_and_explain(self.merged()).1,
        }
    }

    /// The table with what its sources know about each record. Expiry times that the view does not
    /// heed are left out.
    pub fn annotated(&self) -> Dataset {
        let dataset = |source: &Input| {
            let mut data = source.data.records.to_dataset(&source.data.metadata.anchors);
            if !source.check_expiry {
                data.forget_expiry();
            }
            data
        };
        let asserted = self.slurm.exceptions.apply(Table::default());
        self.table().annotate(&self.sources.iter().map(dataset).collect_vec(), &asserted)
    }

    /// When the oldest data was made, so that a cache downstream can tell that it is stale.
    pub fn built(&self, now: Now) -> Option<Timestamp> {
        self.sources.iter().map(|source| source.data.metadata.built(now)).min()
    }

    /// The records of all sources, before SLURM.
    pub fn merged(&self) -> Table {
        self.without_rules().table()
    }

    fn without_rules(&self) -> TableInputs {
        TableInputs { slurm: Default::default(), marks_irr: false, ..self.clone() }
    }

    /// How the records of `new` differ before SLURM.
    pub fn merged_diff(&self, new: &TableInputs) -> Diff {
        let [old, new] = [self, new].map(TableInputs::without_rules);
        let treatment = |source: &Input| (source.name.clone(), source.check_expiry);
        if !old.sources.iter().map(treatment).eq(new.sources.iter().map(treatment)) {
            return old.table().diff(&new.table());
        }
        let mut touched = Touched::default();
        for (old, new) in old.sources.iter().zip(&new.sources) {
            if old.data.records != new.data.records {
                touched.add(&old.data.records.change_to(&new.data.records));
            }
        }
        if old.cutoff != new.cutoff {
            new.add_expiring(old.cutoff, &mut touched);
        }
        old.diff_within(&new, touched)
    }

    /// Copies of the sources that give this table for ever.
    pub fn frozen_sources(&self) -> Vec<Input> {
        let copy = |source: &Input| {
            let mut data = source.data.clone();
            data.metadata.lease = None;
            if source.check_expiry {
                data.records = data.records.live_at(self.cutoff);
            }
            let name = format!("{}{FROZEN_MARK}", Input::unfrozen_name(&source.name));
            Input { name, data, check_expiry: false, is_irr: source.is_irr }
        };
        self.sources.iter().map(copy).collect()
    }

    /// The VRPs of the table whose prefix is `prefix` or contains it.
    pub fn covering(&self, prefix: IpNet) -> BTreeSet<Vrp> {
        let entries = self.sources.iter().flat_map(|source| source.data.records.covering(prefix));
        let asserted = self.slurm.exceptions.index().asserted_covering(prefix);
        entries
            .map(|entry| entry.record)
            .chain(asserted)
            .filter(|vrp| self.vrp(vrp).is_some())
            .collect()
    }

    /// When a VRP of the table leaves it, unless it is renewed.
    pub fn expiry(&self, vrp: &Vrp) -> Timestamp {
        let ends = self.sources.iter().flat_map(|source| {
            let entries = source.data.records.entries_of::<Vrp>(vrp);
            entries.map(|entry| if source.check_expiry { entry.expires } else { Timestamp::NEVER })
        });
        let asserted = self.slurm.exceptions.index().vrp_assertions(vrp).map(|_| Timestamp::NEVER);
        ends.chain(asserted).max().unwrap_or_default()
    }

    /// Whether a source has the record, whatever SLURM makes of it.
    pub fn has<T: Kind>(&self, key: &T::Key) -> bool {
        self.sources.iter().any(|source| source.live::<T>(key, self.cutoff).next().is_some())
    }

    /// What turns this table into that of `new`, given that they differ only in `touched`.
    pub fn diff_within(&self, new: &TableInputs, touched: Touched) -> Diff {
        self.part(&touched).diff(&new.part(&touched))
    }

    fn part(&self, touched: &Touched) -> Table {
        Table::new(
            touched.vrps.iter().filter_map(|vrp| self.vrp(vrp)).collect(),
            touched.keys.iter().filter(|key| self.has_key(key)).cloned().collect(),
            touched
                .customers
                .iter()
                .sorted()
                .dedup()
                .flat_map(|&customer| self.aspas(customer))
                .collect(),
        )
    }

    /// The VRP as it stands in the table, if it does.
    pub fn vrp(&self, vrp: &Vrp) -> Option<Vrp> {
        let rules = self.slurm.exceptions.index();
        if rules.vrp_assertions(vrp).next().is_some() {
            return Some(*vrp);
        }
        let holders = self.sources.iter();
        let holders =
            holders.filter(|source| source.live::<Vrp>(vrp, self.cutoff).next().is_some());
        let is_irr = holders.map(|source| source.is_irr).min()?;
        let is_filtered = rules.filters_vrp(vrp);
        (!is_filtered).then(|| vrp.marked_irr(is_irr && self.marks_irr))
    }

    fn has_key(&self, key: &RouterKey) -> bool {
        let rules = self.slurm.exceptions.index();
        rules.asserts_key(key) || (self.has::<RouterKey>(key) && !rules.filters_key(key))
    }

    /// What merges into the customer's ASPA.
    fn aspas(&self, customer: Asn) -> Vec<Aspa> {
        let rules = self.slurm.exceptions.index();
        let sources = self.sources.iter().filter(|_| !rules.filters_aspa(customer));
        let aspas = sources.flat_map(|source| source.live(&customer, self.cutoff)).collect();
        let merged = Table::new(vec![], vec![], aspas);
        [merged.aspas(), rules.asserted_aspas(customer)].concat()
    }

    /// Adds the records that expire between `other` and the cutoff, in either order. Gives the
    /// first expiry after the cutoff.
    pub fn add_expiring(&self, other: Timestamp, touched: &mut Touched) -> Timestamp {
        let vrps = self.scan::<Vrp>(other, &mut touched.vrps);
        let keys = self.scan::<RouterKey>(other, &mut touched.keys);
        let aspas = self.scan::<Aspa>(other, &mut touched.customers);
        vrps.min(keys).min(aspas)
    }

    fn scan<T: Kind>(&self, other: Timestamp, expiring: &mut Vec<T::Key>) -> Timestamp {
        let mut next = Timestamp::NEVER;
        for source in self.sources.iter().filter(|source| source.check_expiry) {
            source.data.records.for_each(|entry: Entry<T>| {
                let is_live = entry.expires > self.cutoff;
                if is_live {
                    next = next.min(entry.expires);
                }
                if is_live != (entry.expires > other) {
                    expiring.push(entry.record.key());
                }
            });
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{dataset, seeded};
    use crate::slurm::tests::exceptions;
    use crate::view::Origin;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

        /// The commands apply SLURM to a whole table, and the daemon to one record at a time.
        #[test]
        fn a_pass_and_a_search_give_the_table_that_the_commands_do(
            sources in vec((dataset(), any::<bool>()), 0..4),
            exceptions in exceptions(),
        ) {
            let cutoff = Timestamp(1);
            let table = |sources: &mut dyn Iterator<Item = &(Dataset, bool)>| {
                let mut datasets = sources.map(|(data, _)| data.clone()).collect_vec();
                datasets.iter_mut().for_each(|data| data.expire(cutoff));
                exceptions.apply(Dataset::into_table(datasets))
            };
            let (vrps, keys, aspas) = table(&mut sources.iter()).into_parts();
            let of_rpki = table(&mut sources.iter().filter(|(_, is_irr)| !is_irr));
            let marked = vrps.iter().map(|vrp| vrp.marked_irr(!of_rpki.vrps().contains(vrp)));
            let expected = Table::new(marked.collect(), keys, aspas);

            let input = |(data, is_irr): &(Dataset, bool)| {
                let origin = Origin { from: String::new(), date: None, revision: String::new() };
                let data = Data::new(data.clone(), origin, Now::read());
                Input { name: String::new(), data, check_expiry: true, is_irr: *is_irr }
            };
            let slurm = Arc::new(SlurmSet { exceptions, ..SlurmSet::default() });
            let inputs = sources.iter().map(input).collect();
            let inputs = TableInputs { sources: inputs, slurm, cutoff, marks_irr: true };
            prop_assert_eq!(&inputs.table(), &expected);
            prop_assert_eq!(inputs.summary(), (expected.counts(), Digest::of(&expected)));
            let offered = sources.iter().flat_map(|(data, _)| &data.vrps).map(|entry| entry.record);
            let found = offered.chain(vrps).filter_map(|vrp| inputs.vrp(&vrp)).sorted().dedup();
            prop_assert!(found.eq(expected.vrps().iter().copied()));
        }
    }
}
