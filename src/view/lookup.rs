//! Validating routes against a table, and explaining the verdict from what went into the table.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde_json::value::to_raw_value;

use super::TableInputs;
use super::validity::{
    Basis, CoveringVrp, CoveringVrps, Finding, Many, One, Question, Quoted, Route, RouteValidity,
    VrpSource,
};
use crate::payload::validation::RoaName;
use crate::payload::{Fit, Timestamp, Validity, Vrp};

/// The VRPs in each list of a verdict.
const MAX_LISTED: usize = 1000;
/// An answer takes no more routes once it is this long, because it passes through the server.
const FULL_ANSWER: usize = 256 << 10;

/// Validates routes against one table. It searches the table's inputs, so it needs no copy of it.
pub struct RouteValidator {
    pub basis: Basis,
    pub inputs: TableInputs,
    /// The ROAs to name, by source.
    pub roas: BTreeMap<String, Vec<RoaName>>,
}

impl RouteValidator {
    pub fn validate(&self, route: Route, is_brief: bool) -> RouteValidity {
        let sources = self.covering_sources(route);
        let asserted = self.inputs.slurm.exceptions.index().asserted_covering(route.prefix);
        let known: BTreeSet<_> = sources.keys().copied().chain(asserted).collect();
        let covering: Vec<_> = known.iter().filter(|vrp| self.inputs.vrp(vrp).is_some()).collect();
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
            vrps: (!is_brief).then(|| self.covering_vrps(route, &covering, sources)),
        };
        RouteValidity { route, validity }
    }

    /// What the sources say about the route's prefix, their expired records included.
    fn covering_sources(&self, route: Route) -> BTreeMap<Vrp, Vec<VrpSource>> {
        let mut sources = BTreeMap::<Vrp, Vec<VrpSource>>::new();
        for source in &self.inputs.sources {
            for entry in source.data.records.covering(route.prefix) {
                let expires = Some(entry.expires).filter(|&at| at != Timestamp::NEVER);
                let ta = source.data.metadata.anchors.get(usize::from(entry.anchor.0));
                let roas = self.roas.get(&source.name).into_iter().flatten();
                let roas =
                    roas.filter(|roa| Some(&roa.ta) == ta && roa.vrp == entry.record.to_string());
                sources.entry(entry.record).or_default().push(VrpSource {
                    source: source.name.clone(),
                    ta: ta.cloned(),
                    roas: roas.map(|roa| roa.uri.clone()).sorted().dedup().collect(),
                    expires: expires.filter(|_| source.check_expiry),
                    expired: !source.is_live(&entry, self.inputs.cutoff),
                });
            }
        }
        sources
    }

    fn covering_vrps(
        &self,
        route: Route,
        covering: &[&Vrp],
        mut attested: BTreeMap<Vrp, Vec<VrpSource>>,
    ) -> CoveringVrps {
        let mut covering_vrps = CoveringVrps::default();
        for &&vrp in covering {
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
            covering_vrps.removed.push(covering_vrp);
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
        let exceptions = &self.inputs.slurm.exceptions;
        let cite = |place| exceptions.cite(place);
        // Filters do not touch assertions (RFC 8416, 3.2).
        let filters = exceptions.index().vrp_filters(vrp).filter(|_| !sources.is_empty());
        CoveringVrp {
            asn: Quoted(vrp.asn()),
            prefix: vrp.prefix(),
            max_length: Quoted(vrp.max_len()),
            asserted_by: exceptions.index().vrp_assertions(vrp).map(cite).collect(),
            filtered_by: filters.sorted().map(cite).collect(),
            sources,
            would_match: None,
        }
    }

    pub fn answer(&self, question: &Question) -> serde_json::Result<String> {
        let basis = self.basis.clone();
        match *question {
            Question::One(route) => {
                serde_json::to_string(&One { validated_route: self.validate(route, false), basis })
            }
            Question::Many { ref routes, is_brief } => {
                let (mut validated_routes, mut len) = (Vec::new(), 0);
                for &route in routes {
                    let verdict = to_raw_value(&self.validate(route, is_brief))?;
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
