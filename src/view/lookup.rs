//! Validating routes against a table, and explaining the verdict from what went into the table.

use std::collections::BTreeMap;

use serde_json::value::to_raw_value;

use super::validity::{
    Basis, CoveringVrp, CoveringVrps, Finding, Many, One, Question, Quoted, Route, RouteValidity,
    VrpSource,
};
use crate::payload::{Dataset, Fit, Table, Timestamp, Validity, Vrp};
use crate::slurm::{Exceptions, RuleIndex};

/// The VRPs in each list of a verdict.
const MAX_LISTED: usize = 1000;
/// An answer takes no more routes once it is this long, because it passes through the server.
const FULL_ANSWER: usize = 256 << 10;

pub struct RouteValidator {
    pub basis: Basis,
    /// Alone decides a verdict.
    table: Table,
    /// By name, with their expired records.
    sources: Vec<(String, Dataset)>,
    rule_index: RuleIndex,
}

impl RouteValidator {
    /// For the table that one source would make now.
    pub fn of_source(
        name: String,
        data: Dataset,
        exceptions: &Exceptions,
        now: Timestamp,
    ) -> RouteValidator {
        let live = data.vrps.iter().filter(|entry| entry.expires > now).map(|entry| entry.record);
        let (table, _) = exceptions.apply(Table::new(live.collect(), vec![], vec![]));
        let basis = Basis {
            generated: data.generated.unwrap_or(now).to_string(),
            view: None,
            serial: None,
        };
        RouteValidator {
            basis,
            table,
            sources: vec![(name, data)],
            rule_index: RuleIndex::new(exceptions),
        }
    }

    pub fn new(
        basis: Basis,
        table: Table,
        sources: Vec<(String, Dataset)>,
        exceptions: &Exceptions,
    ) -> Self {
        RouteValidator { basis, table, sources, rule_index: RuleIndex::new(exceptions) }
    }

    pub fn verdict(&self, route: Route, is_brief: bool, now: Timestamp) -> RouteValidity {
        let covering = self.table.covering(route.prefix);
        let best = covering.iter().filter_map(|vrp| fit(vrp, route)).min();
        let state = route.origin().map(|_| Validity::of(best));
        let description = state.filter(|_| !is_brief).map(|_| match best {
            Some(Fit::Match) => "a VRP matches the route",
            Some(Fit::OtherAsn) => {
                "the covering VRPs that allow this length do not allow this origin"
            }
            Some(Fit::TooLong) => "the prefix is longer than any covering VRP allows",
            None => "no VRP covers the prefix",
        });
        let validity = Finding {
            state,
            reason: best.filter(|&fit| fit != Fit::Match),
            description: description.map(String::from),
            vrps: (!is_brief).then(|| self.covering_vrps(route, &covering, now)),
        };
        RouteValidity { route, validity }
    }

    fn covering_vrps(&self, route: Route, covering: &[&Vrp], now: Timestamp) -> CoveringVrps {
        let mut attested = BTreeMap::<Vrp, Vec<VrpSource>>::new();
        for (name, data) in &self.sources {
            for entry in data.covering(route.prefix) {
                attested.entry(entry.record).or_default().push(VrpSource {
                    source: name.clone(),
                    ta: data.anchor_name(entry.anchor).map(String::from),
                    expires: Some(entry.expires).filter(|&at| at != Timestamp::NEVER),
                    expired: entry.expires <= now,
                });
            }
        }
        let mut covering_vrps = CoveringVrps::default();
        for vrp in covering.iter().map(|vrp| vrp.marked_irr(false)) {
            let list = match fit(&vrp, route) {
                Some(Fit::Match) => &mut covering_vrps.matched,
                Some(Fit::OtherAsn) => &mut covering_vrps.unmatched_as,
                Some(Fit::TooLong) => &mut covering_vrps.unmatched_length,
                None => &mut covering_vrps.covering,
            };
            list.push(self.covering_vrp(&vrp, attested.remove(&vrp).unwrap_or_default()));
        }
        for (vrp, sources) in attested {
            let would_match = fit(&vrp, route).map(|fit| fit == Fit::Match);
            let covering_vrp = CoveringVrp { would_match, ..self.covering_vrp(&vrp, sources) };
            // Any other is in a snapshot that is newer than the table.
            if !covering_vrp.filtered_by.is_empty()
                || covering_vrp.sources.iter().all(|source| source.expired)
            {
                covering_vrps.removed.push(covering_vrp);
            }
        }
        covering_vrps.removed.sort_by_key(|covering_vrp| covering_vrp.would_match != Some(true));
        let CoveringVrps { matched, unmatched_as, unmatched_length, covering, removed, omitted } =
            &mut covering_vrps;
        for list in [matched, unmatched_as, unmatched_length, covering, removed] {
            *omitted += list.len().saturating_sub(MAX_LISTED);
            list.truncate(MAX_LISTED);
        }
        covering_vrps
    }

    fn covering_vrp(&self, vrp: &Vrp, sources: Vec<VrpSource>) -> CoveringVrp {
        CoveringVrp {
            asn: Quoted(vrp.asn()),
            prefix: vrp.prefix(),
            max_length: Quoted(vrp.max_len()),
            asserted_by: self.rule_index.assertions(vrp),
            // Filters do not touch assertions (RFC 8416, 3.2).
            filtered_by: if sources.is_empty() { vec![] } else { self.rule_index.filters(vrp) },
            sources,
            would_match: None,
        }
    }

    pub fn answer(&self, question: &Question) -> serde_json::Result<String> {
        let (basis, now) = (self.basis.clone(), Timestamp::now());
        match *question {
            Question::One(route) => serde_json::to_string(&One {
                validated_route: self.verdict(route, false, now),
                basis,
            }),
            Question::Many { ref routes, is_brief } => {
                let (mut validated_routes, mut len) = (Vec::new(), 0);
                for &route in routes {
                    let verdict = to_raw_value(&self.verdict(route, is_brief, now))?;
                    len += verdict.get().len();
                    validated_routes.push(verdict);
                    if len >= FULL_ANSWER {
                        break;
                    }
                }
                serde_json::to_string(&Many { validated_routes, basis })
            }
        }
    }
}

fn fit(covering: &Vrp, route: Route) -> Option<Fit> {
    route.origin().map(|origin| Fit::of(covering, route.prefix, origin))
}
