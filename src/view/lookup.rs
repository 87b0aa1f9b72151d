//! Validating routes against a table, and explaining the verdict from what went into the table.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use serde_json::value::to_raw_value;

use super::TableInputs;
use super::changes::{Selection, Story};
use super::inputs::Input;
use super::validity::{
    Basis, CoveringVrp, CoveringVrps, Finding, Many, One, Question, Quoted, RecordList, Route,
    RouteValidity, VrpSource,
};
use crate::payload::validation::RoaName;
use crate::payload::{Entry, Fit, Record, Timestamp, Validity, Vrp};

/// The VRPs in each list of a verdict.
const MAX_LISTED: usize = 1000;
/// The VRPs in a list of records.
const MAX_RECORDS: usize = 100_000;
/// An answer takes no more routes once it is this long, because it passes through the server.
const FULL_ANSWER: usize = 256 << 10;

/// Validates routes against one table. It searches the table's inputs, so it needs no copy of it.
pub struct RouteValidator {
    pub basis: Basis,
    pub inputs: TableInputs,
    /// The ROAs to name, by source.
    pub roas: BTreeMap<String, Vec<RoaName>>,
    /// Of the one route that is asked for.
    pub story: Option<Story>,
}

impl RouteValidator {
    pub fn new(basis: Basis, inputs: TableInputs) -> RouteValidator {
        RouteValidator { basis, inputs, roas: BTreeMap::new(), story: None }
    }

    /// The verdict on a route that is asked for alone, with all that is known about it.
    pub fn explain(&self, route: Route) -> RouteValidity {
        let mut verdict = self.validate(route, false);
        let of_sources =
            self.inputs.sources.iter().map(|own| own.data.records.more_specific(route.prefix));
        let is_within =
            |vrp: &Vrp| route.prefix.contains(&vrp.prefix()) && vrp.prefix() != route.prefix;
        let asserted = self.inputs.slurm.exceptions.index().asserted_vrps().filter(is_within);
        let known = of_sources
            .map(|entries| entries.map(|entry| entry.record))
            .kmerge()
            .merge(asserted)
            .dedup();
        let mut served = known.filter(|vrp| self.inputs.vrp(vrp).is_some());
        if let Some(vrps) = &mut verdict.validity.vrps {
            vrps.more_specific =
                served.by_ref().take(MAX_LISTED).map(|vrp| self.described(&vrp)).collect();
            vrps.omitted += served.count();
        }
        verdict.validity.history = self.story.clone();
        verdict
    }

    pub fn records(&self, selection: &Selection) -> RecordList {
        let mut vrps = Vec::new();
        self.inputs.for_each_run(|run| {
            vrps.extend(run.vrps().iter().filter(|&&vrp| selection.has(&Record::Vrp(vrp))))
        });
        let others = self.inputs.keys_and_aspas();
        RecordList {
            omitted: vrps.len().saturating_sub(MAX_RECORDS),
            vrps: vrps.iter().take(MAX_RECORDS).map(|vrp| self.described(vrp)).collect(),
            others: others
                .records()
                .filter(|record| selection.has(record))
                .map(|own| (&own).into())
                .collect(),
            basis: self.basis.clone(),
        }
    }

    fn described(&self, vrp: &Vrp) -> CoveringVrp {
        let sources = self.inputs.sources.iter().flat_map(|source| {
            source.data.records.entries_of::<Vrp>(vrp).map(|entry| self.attestation(source, &entry))
        });
        self.covering_vrp(vrp, sources.collect())
    }

    pub fn validate(&self, route: Route, is_brief: bool) -> RouteValidity {
        let covering = self.inputs.covering(route.prefix);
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
            vrps: (!is_brief)
                .then(|| self.covering_vrps(route, &covering, self.covering_sources(route))),
            history: None,
        };
        RouteValidity { route, validity }
    }

    /// What the sources say about the route's prefix, their expired records included.
    fn covering_sources(&self, route: Route) -> BTreeMap<Vrp, Vec<VrpSource>> {
        let mut sources = BTreeMap::<Vrp, Vec<VrpSource>>::new();
        for source in &self.inputs.sources {
            for entry in source.data.records.covering(route.prefix) {
                sources.entry(entry.record).or_default().push(self.attestation(source, &entry));
            }
        }
        sources
    }

    fn attestation(&self, source: &Input, entry: &Entry<Vrp>) -> VrpSource {
        let ta = source.data.metadata.anchors.get(usize::from(entry.anchor.0));
        let roas = self.roas.get(&source.name).into_iter().flatten();
        let roas = roas.filter(|roa| Some(&roa.ta) == ta && roa.vrp == entry.record.to_string());
        VrpSource {
            source: source.name.clone(),
            ta: ta.cloned(),
            roas: roas.map(|roa| roa.uri.clone()).sorted().dedup().collect(),
            expires: Some(entry.expires)
                .filter(|&at| at != Timestamp::NEVER && source.check_expiry),
            expired: !source.is_live(entry, self.inputs.cutoff),
        }
    }

    fn covering_vrps(
        &self,
        route: Route,
        covering: &BTreeSet<Vrp>,
        mut attested: BTreeMap<Vrp, Vec<VrpSource>>,
    ) -> CoveringVrps {
        let mut covering_vrps = CoveringVrps::default();
        for &vrp in covering {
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
        let CoveringVrps {
            matched,
            unmatched_as,
            unmatched_length,
            covering,
            removed,
            omitted,
            ..
        } = &mut covering_vrps;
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
                serde_json::to_string(&One { validated_route: self.explain(route), basis })
            }
            Question::Many { ref routes, is_brief } => {
                let (mut validated_routes, mut len) = (Vec::new(), 0);
                for &route in routes {
                    let verdict = to_raw_value(&question.sole_route().map_or_else(
                        || self.validate(route, is_brief),
                        |route| self.explain(route),
                    ))?;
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
