//! Filters and assertions at work. Equal filters share one pass, and a prefix's pass covers only
//! its range.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::Action;
use crate::payload::{Asn, Aspa, RouterKey, Table, Vrp};

/// The new table, and the hits of each action.
pub fn apply(actions: &[&Action], table: Table) -> (Table, Vec<usize>) {
    let (mut vrps, mut keys, mut aspas) = table.into_parts();
    let mut hits = vec![0; actions.len()];
    filter_vrps(actions, &mut vrps, &mut hits);
    filter_keys(actions, &mut keys, &mut hits);
    filter_aspas(actions, &mut aspas, &mut hits);

    let (mut new_vrps, mut new_keys) = (BTreeSet::new(), BTreeSet::new());
    for (action, hits) in actions.iter().zip(&mut hits) {
        *hits += usize::from(match action {
            Action::AssertVrp(vrp) => vrps.binary_search(vrp).is_err() && new_vrps.insert(*vrp),
            Action::AssertKey(key) => {
                keys.binary_search(key).is_err() && new_keys.insert(key.clone())
            }
            _ => false,
        });
    }
    vrps.extend(new_vrps);
    keys.extend(new_keys);
    assert_aspas(actions, &mut aspas, &mut hits);
    (Table::new(vrps, keys, aspas), hits)
}

/// The filters that share a prefix, or have none, and how many VRPs they matched.
#[derive(Default)]
struct Group {
    any_asn: Option<usize>,
    by_asn: BTreeMap<Asn, usize>,
}

impl Group {
    fn counter(&mut self, asn: Option<Asn>) -> &mut usize {
        match asn {
            Some(asn) => self.by_asn.entry(asn).or_default(),
            None => self.any_asn.get_or_insert(0),
        }
    }

    fn mark(&mut self, prefix: Option<IpNet>, vrps: &[Vrp], dropped: &mut [bool]) {
        let (range, min_len) = prefix.map_or((0..vrps.len(), 0), |prefix| {
            let start = vrps.partition_point(|vrp| vrp.addr() < prefix.network());
            let end = vrps.partition_point(|vrp| vrp.addr() <= prefix.broadcast());
            (start..end, prefix.prefix_len())
        });
        // Most VRPs match no filter; one bit per residue spares them the search.
        let mut sieve = vec![false; (self.by_asn.len() * 16).next_power_of_two()];
        let mask = sieve.len() - 1;
        self.by_asn.keys().for_each(|asn| sieve[asn.0 as usize & mask] = true);

        for (vrp, dropped) in vrps[range.clone()].iter().zip(&mut dropped[range]) {
            // A shorter prefix can start at the same address.
            if vrp.prefix_len() < min_len {
                continue;
            }
            if let Some(count) = &mut self.any_asn {
                *count += 1;
                *dropped = true;
            }
            if sieve[vrp.asn().0 as usize & mask]
                && let Some(count) = self.by_asn.get_mut(&vrp.asn())
            {
                *count += 1;
                *dropped = true;
            }
        }
    }
}

fn filter_vrps(actions: &[&Action], vrps: &mut Vec<Vrp>, hits: &mut [usize]) {
    let filters = select(actions, |action| match *action {
        Action::FilterVrps { prefix, asn } => Some((prefix, asn)),
        _ => None,
    });
    if filters.is_empty() {
        return;
    }
    let mut groups = BTreeMap::<_, Group>::new();
    for &(_, (prefix, asn)) in &filters {
        groups.entry(prefix).or_default().counter(asn);
    }
    let mut dropped = vec![false; vrps.len()];
    for (prefix, group) in &mut groups {
        group.mark(*prefix, vrps, &mut dropped);
    }
    for (at, (prefix, asn)) in filters {
        hits[at] = *groups.entry(prefix).or_default().counter(asn);
    }
    let mut dropped = dropped.into_iter();
    vrps.retain(|_| dropped.next() == Some(false));
}

fn filter_keys(actions: &[&Action], keys: &mut Vec<RouterKey>, hits: &mut [usize]) {
    let filters = select(actions, |action| match *action {
        Action::FilterKeys { ski, asn } => Some((ski, asn)),
        _ => None,
    });
    filter(filters, keys, hits, |key| {
        [(Some(key.ski), None), (None, Some(key.asn)), (Some(key.ski), Some(key.asn))]
    });
}

fn filter_aspas(actions: &[&Action], aspas: &mut Vec<Aspa>, hits: &mut [usize]) {
    let filters = select(actions, |action| match *action {
        Action::FilterAspa { customer } => Some(customer),
        _ => None,
    });
    filter(filters, aspas, hits, |aspa| [aspa.customer()]);
}

/// `matching` gives every filter that would match a record.
fn filter<T, F: Ord + Copy, const N: usize>(
    filters: Vec<(usize, F)>,
    records: &mut Vec<T>,
    hits: &mut [usize],
    matching: impl Fn(&T) -> [F; N],
) {
    let mut counts: BTreeMap<F, usize> = filters.iter().map(|&(_, filter)| (filter, 0)).collect();
    records.retain(|record| {
        let mut keep = true;
        for filter in matching(record) {
            if let Some(count) = counts.get_mut(&filter) {
                *count += 1;
                keep = false;
            }
        }
        keep
    });
    for (at, filter) in filters {
        hits[at] = counts[&filter];
    }
}

/// Appends the assertions, which `Table::new` then unites with their customers' records.
fn assert_aspas(actions: &[&Action], aspas: &mut Vec<Aspa>, hits: &mut [usize]) {
    let assertions = select(actions, |action| match action {
        Action::AssertAspa(aspa) => Some(aspa),
        _ => None,
    });
    let mut unions = BTreeMap::<Asn, BTreeSet<Asn>>::new();
    for &(at, aspa) in &assertions {
        let union = unions.entry(aspa.customer()).or_insert_with(|| {
            let found = aspas.binary_search_by_key(&aspa.customer(), Aspa::customer);
            found.iter().flat_map(|&at| aspas[at].providers()).copied().collect()
        });
        for &provider in aspa.providers() {
            if (provider != Asn::ZERO || union.is_empty()) && union.insert(provider) {
                hits[at] = 1;
            }
        }
    }
    for (at, aspa) in assertions {
        let union = &unions[&aspa.customer()];
        // AS0 gives way to real providers, and a union too large for a PDU is left out.
        let real = union.len() - usize::from(union.contains(&Asn::ZERO));
        if real > Aspa::MAX_PROVIDERS || (real > 0 && aspa.providers() == [Asn::ZERO]) {
            hits[at] = 0;
        }
        aspas.push(aspa.clone());
    }
}

/// The actions of one sort, each with its place among all.
fn select<'a, T>(
    actions: &[&'a Action],
    pick: impl Fn(&'a Action) -> Option<T>,
) -> Vec<(usize, T)> {
    actions.iter().enumerate().filter_map(|(at, action)| Some((at, pick(action)?))).collect()
}
