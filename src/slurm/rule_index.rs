//! Which rules remove or add a given VRP.

use std::collections::{BTreeSet, HashMap};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Action, Exceptions};
use crate::payload::{Asn, Vrp};

/// Where a rule stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Citation {
    pub file: String,
    pub line: usize,
    pub entry: String,
    /// As the file has it, control characters included.
    pub comment: Option<String>,
}

/// The rules about VRPs, indexed so that a question costs the same however many there are.
#[derive(Default)]
pub struct RuleIndex {
    filters: HashMap<(Option<IpNet>, Option<Asn>), Vec<Citation>>,
    filter_lengths: BTreeSet<u8>,
    assertions: HashMap<Vrp, Vec<Citation>>,
}

impl RuleIndex {
    pub fn new(exceptions: &Exceptions) -> RuleIndex {
        let mut rule_index = RuleIndex::default();
        for exception in &exceptions.all {
            let citations = match exception.action {
                Action::FilterVrps { prefix, asn } => {
                    rule_index.filter_lengths.extend(prefix.map(|prefix| prefix.prefix_len()));
                    rule_index.filters.entry((prefix, asn)).or_default()
                }
                Action::AssertVrp(vrp) => rule_index.assertions.entry(vrp).or_default(),
                _ => continue,
            };
            citations.push(Citation {
                file: exception.file.to_string(),
                line: exception.line,
                entry: exception.entry.clone(),
                comment: exception.comment.clone(),
            });
        }
        rule_index
    }

    pub fn filters(&self, vrp: &Vrp) -> Vec<Citation> {
        let lengths = self.filter_lengths.range(..=vrp.prefix_len());
        let prefixes =
            lengths.map(|&len| Some(IpNet::new_assert(vrp.addr(), len).trunc())).chain([None]);
        let criteria = prefixes.flat_map(|prefix| [(prefix, None), (prefix, Some(vrp.asn()))]);
        criteria.filter_map(|criteria| self.filters.get(&criteria)).flatten().cloned().collect()
    }

    pub fn assertions(&self, vrp: &Vrp) -> Vec<Citation> {
        self.assertions.get(vrp).cloned().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::option;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{asn, prefix, seeded, table};
    use crate::slurm::Exception;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_filter_is_cited_for_just_what_it_removes(
            table in table(),
            filters in vec((option::of(prefix()), option::of(asn())), 0..5),
        ) {
            let all = filters.into_iter().enumerate().map(|(line, (prefix, asn))| {
                let action = Action::FilterVrps { prefix, asn };
                Exception { file: "f".into(), line, entry: String::new(), comment: None, action }
            });
            let exceptions = Exceptions { all: all.collect(), warnings: vec![] };
            let (rule_index, (kept, rules)) = (RuleIndex::new(&exceptions), exceptions.apply(table.clone()));
            let mut cited = vec![0; rules.len()];
            for vrp in table.vrps() {
                prop_assert_eq!(rule_index.filters(vrp).is_empty(), kept.vrps().contains(vrp));
                rule_index.filters(vrp).iter().for_each(|citation| cited[citation.line] += 1);
            }
            prop_assert!(rules.iter().map(|rule| rule.hits).eq(cited));
        }
    }
}
