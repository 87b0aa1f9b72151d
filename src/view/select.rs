//! Which of a view's sources make its table.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::SourceId;

/// What a source's data is worth, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceState {
    Fresh,
    /// From a cache that is out of reach or has no data, until its Expire interval is over.
    Disconnected,
    /// Past `max-age`, with `on-stale = "keep"`.
    StaleKept,
    Empty,
    /// From a cache that has withdrawn everything, as one does that has lost its own sources.
    Withdrawn,
    Stale,
    Expired,
    NoData,
}

impl SourceState {
    pub fn is_usable(self) -> bool {
        self <= SourceState::Empty
    }

    fn has_usable_records(self) -> bool {
        self < SourceState::Empty
    }
}

impl fmt::Display for SourceState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// A source that a view lists or still serves.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub id: SourceId,
    pub state: SourceState,
    pub preference: u32,
    pub is_supplement: bool,
    /// Whether the view's configuration names it.
    pub is_listed: bool,
    /// Whether a listed source has taken over its name and has no data yet.
    pub awaits_successor: bool,
    /// Whether it is part of the present table.
    pub is_served: bool,
    /// Whether its data is what it gave at its last attempt, in this run.
    pub is_answering: bool,
    /// Whether it has just been started, and its first answer is worth waiting for.
    pub is_awaited: bool,
}

impl Candidate {
    fn rank(&self) -> (SourceState, u32) {
        (self.state, self.preference)
    }

    /// Whether routers have records of it that may still be served.
    pub fn makes_table(&self) -> bool {
        self.is_served && !self.is_supplement && self.state.has_usable_records()
    }
}

/// The sources of the next table, or none if there can be no table.
pub fn choose(candidates: &[Candidate]) -> Vec<SourceId> {
    let makers = choose_makers(candidates);
    let Some(state) = makers.first().map(|maker| maker.state) else { return Vec::new() };
    let is_added = |source: &&Candidate| {
        let is_dead_beside_live =
            source.state == SourceState::Disconnected && state == SourceState::Fresh;
        let is_wanted = source.is_supplement && (source.is_listed || source.awaits_successor);
        let is_wanted = is_wanted && source.state.is_usable();
        is_wanted && state.has_usable_records() && !is_dead_beside_live
    };
    let supplements = candidates.iter().filter(is_added);
    let mut chosen: Vec<_> = makers.iter().chain(supplements).map(|source| source.id).collect();
    chosen.sort();
    chosen
}

/// Whether a table that could be made now would lack a source that is about to answer.
pub fn is_incomplete(candidates: &[Candidate]) -> bool {
    let best = best_of(candidates.iter().filter(|source| source.is_listed));
    let is_missed = |source: &Candidate| {
        let would_count = best.first().is_none_or(|best| {
            source.is_supplement
                || source.preference == best.preference
                || best.state == SourceState::Empty
        });
        source.is_awaited && !source.state.has_usable_records() && would_count
    };
    candidates.iter().any(is_missed)
}

fn choose_makers(candidates: &[Candidate]) -> Vec<Candidate> {
    let has_table = candidates.iter().any(Candidate::makes_table);
    // Data that is only stored must not displace what routers have, lest they go back in time.
    let is_eligible = |source: &&Candidate| source.is_served || source.is_answering || !has_table;
    let listed = || candidates.iter().filter(|source| source.is_listed).filter(is_eligible);
    let best = best_of(listed());
    let leaving = candidates.iter().filter(|source| source.makes_table() && !source.is_listed);
    // A source that is being replaced stays for the moment that its successor needs.
    let is_successor = |source: &Candidate| {
        let would_count = best.first().is_none_or(|best| source.preference <= best.preference);
        source.is_awaited && !source.is_supplement && !source.is_served && would_count
    };
    if candidates.iter().any(is_successor) {
        return best_of(listed().chain(leaving));
    }
    let leaving = best_of(leaving);
    let has_records = best.first().is_some_and(|best| best.state.has_usable_records());
    if has_records || leaving.is_empty() { best } else { leaving }
}

/// Of the usable sources in the best state, those with the lowest preference.
fn best_of<'a>(sources: impl Iterator<Item = &'a Candidate>) -> Vec<Candidate> {
    let usable = sources.filter(|source| !source.is_supplement && source.state.is_usable());
    itertools::Itertools::min_set_by_key(usable.copied(), Candidate::rank)
}
