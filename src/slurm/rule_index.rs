//! Which rules remove or add a given record.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::iter;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Action;
use crate::payload::{Asn, Aspa, RouterKey, Ski, Vrp};

/// Where a rule stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Citation {
    pub file: String,
    pub line: usize,
    pub entry: String,
    /// As the file has it, control characters included.
    pub comment: Option<String>,
}

/// The rules, indexed so that a question costs the same however many there are. Rules about VRPs
/// are given by their place in the set.
#[derive(Clone, Debug, Default)]
pub struct RuleIndex {
    /// Sorted by prefix, so that a prefix comes before those within it.
    prefix_filters: Vec<PrefixFilters>,
    /// Those without a prefix.
    asn_filters: BTreeMap<Asn, Vec<usize>>,
    vrp_assertions: BTreeMap<Vrp, Vec<usize>>,
    asserted_by_prefix: HashMap<IpNet, Vec<Vrp>>,
    key_filters: HashSet<(Option<Ski>, Option<Asn>)>,
    key_assertions: BTreeSet<RouterKey>,
    aspa_filters: HashSet<Asn>,
    aspa_assertions: BTreeMap<Asn, Vec<Aspa>>,
}

/// The VRP filters that have one prefix.
#[derive(Clone, Debug)]
struct PrefixFilters {
    prefix: IpNet,
    /// The place of the filters with the longest prefix that contains this one.
    parent: Option<usize>,
    by_asn: BTreeMap<Option<Asn>, Vec<usize>>,
}

impl RuleIndex {
    pub(super) fn new<'a>(actions: impl Iterator<Item = &'a Action>) -> RuleIndex {
        let mut index = RuleIndex::default();
        let mut by_prefix = BTreeMap::<IpNet, BTreeMap<_, Vec<_>>>::new();
        for (place, action) in actions.enumerate() {
            match action.clone() {
                Action::FilterVrps { prefix: Some(prefix), asn } => {
                    by_prefix.entry(prefix).or_default().entry(asn).or_default().push(place)
                }
                Action::FilterVrps { prefix: None, asn } => asn
                    .into_iter()
                    .for_each(|asn| index.asn_filters.entry(asn).or_default().push(place)),
                Action::FilterKeys { ski, asn } => _ = index.key_filters.insert((ski, asn)),
                Action::FilterAspa { customer } => _ = index.aspa_filters.insert(customer),
                Action::AssertVrp(vrp) => {
                    index.vrp_assertions.entry(vrp).or_default().push(place);
                    index.asserted_by_prefix.entry(vrp.prefix()).or_default().push(vrp);
                }
                Action::AssertKey(key) => _ = index.key_assertions.insert(key),
                Action::AssertAspa(aspa) => {
                    index.aspa_assertions.entry(aspa.customer()).or_default().push(aspa)
                }
            }
        }
        for (prefix, by_asn) in by_prefix {
            let parent = index.containing(prefix).next();
            index.prefix_filters.push(PrefixFilters { prefix, parent, by_asn });
        }
        index
    }

    /// The places of the prefix filters that contain `prefix`, the longest first. They are among
    /// the last one that does not come after it and that one's parents.
    fn containing(&self, prefix: IpNet) -> impl Iterator<Item = usize> {
        let filters = &self.prefix_filters;
        let last = filters.partition_point(|filters| filters.prefix <= prefix).checked_sub(1);
        let candidates = iter::successors(last, |&place| filters[place].parent);
        candidates.skip_while(move |&place| !filters[place].prefix.contains(&prefix))
    }

    pub fn vrp_filters(&self, vrp: &Vrp) -> impl Iterator<Item = usize> {
        let by_prefix = self.containing(vrp.prefix()).flat_map(|place| {
            [None, Some(vrp.asn())].map(|asn| self.prefix_filters[place].by_asn.get(&asn))
        });
        by_prefix.chain([self.asn_filters.get(&vrp.asn())]).flatten().flatten().copied()
    }

    #[inline(always)]
    pub fn filters_vrp(&self, vrp: &Vrp) -> bool {
        let has_filters = !self.prefix_filters.is_empty() || !self.asn_filters.is_empty();
        has_filters && self.vrp_filters(vrp).next().is_some()
    }

    /// In table order.
    pub fn asserted_vrps(&self) -> impl Iterator<Item = Vrp> {
        self.vrp_assertions.keys().copied()
    }

    pub fn asserted_keys(&self) -> impl Iterator<Item = RouterKey> {
        self.key_assertions.iter().cloned()
    }

    pub fn asserted_customers(&self) -> impl Iterator<Item = Asn> {
        self.aspa_assertions.keys().copied()
    }

    pub fn vrp_assertions(&self, vrp: &Vrp) -> impl Iterator<Item = usize> {
        self.vrp_assertions.get(vrp).into_iter().flatten().copied()
    }

    /// The asserted VRPs whose prefix is `prefix` or contains it.
    pub fn asserted_covering(&self, prefix: IpNet) -> impl Iterator<Item = Vrp> {
        let lengths = 0..=prefix.prefix_len();
        let prefixes = lengths.map(move |len| IpNet::new_assert(prefix.addr(), len).trunc());
        prefixes.filter_map(|prefix| self.asserted_by_prefix.get(&prefix)).flatten().copied()
    }

    pub fn filters_key(&self, key: &RouterKey) -> bool {
        let criteria =
            [(Some(key.ski), None), (None, Some(key.asn)), (Some(key.ski), Some(key.asn))];
        criteria.iter().any(|criteria| self.key_filters.contains(criteria))
    }

    pub fn asserts_key(&self, key: &RouterKey) -> bool {
        self.key_assertions.contains(key)
    }

    pub fn filters_aspa(&self, customer: Asn) -> bool {
        self.aspa_filters.contains(&customer)
    }

    pub fn asserted_aspas(&self, customer: Asn) -> &[Aspa] {
        self.aspa_assertions.get(&customer).map_or(&[], Vec::as_slice)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::option;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{asn, prefix, seeded, table};
    use crate::slurm::{Exception, Exceptions};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_filter_is_cited_for_just_what_it_removes(
            table in table(),
            filters in vec((option::of(prefix()), option::of(asn())), 0..5),
        ) {
            // The parser refuses a filter with neither.
            let filters = filters.into_iter().filter(|filter| *filter != (None, None));
            let all = filters.enumerate().map(|(line, (prefix, asn))| {
                let action = Action::FilterVrps { prefix, asn };
                Exception { file: "f".into(), line, entry: String::new(), comment: None, action }
            });
            let exceptions = Exceptions::new(all.collect(), vec![]);
            let (kept, rules) = exceptions.apply_and_explain(table.clone());
            let mut cited = vec![0; rules.len()];
            for vrp in table.vrps() {
                let filters: Vec<_> = exceptions.index().vrp_filters(vrp).collect();
                prop_assert_eq!(filters.is_empty(), kept.vrps().contains(vrp));
                filters.into_iter().for_each(|place| cited[exceptions.cite(place).line] += 1);
            }
            prop_assert!(rules.iter().map(|rule| rule.hits).eq(cited));
        }
    }
}
