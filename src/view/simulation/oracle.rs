//! The rules for what a view serves, said a second time: over sets of small numbers, from scratch
//! at every step, and without any of the machine's code.

use std::collections::{BTreeMap, BTreeSet};

use super::world::{
    Config, Content, EXPIRE, Item, Items, MAX_SHRINK, Rules, SHRINK_HOLD, Source, is_upstream,
};
use crate::view::guard::{MIN_GUARDED, SHORT_LIST};

pub type Coverage = BTreeMap<&'static str, usize>;
pub type Places = BTreeSet<usize>;

pub const SITUATIONS: [&str; 10] = [
    "a union",
    "a supplement",
    "a withdrawal",
    "a removed source",
    "stored data kept out",
    "a hold",
    "a refusal",
    "a delta",
    "a cache reset",
    "a purge",
];

/// The states, best first. From `UNUSABLE` on they are not told apart.
const FRESH: u8 = 0;
const DISCONNECTED: u8 = 1;
const STALE_KEPT: u8 = 2;
const EMPTY: u8 = 3;
const UNUSABLE: u8 = 4;

/// What the wall clock says, and what time it really is.
#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub wall: u32,
    pub real: u32,
}

/// When something happened.
#[derive(Clone, Copy, Debug)]
pub struct Since {
    pub real: u32,
    /// After a restart only this is left, and `real` is the time of the restart.
    pub wall: Option<u32>,
}

impl Since {
    pub fn now(time: Time) -> Since {
        Since { real: time.real, wall: None }
    }

    fn age(self, time: Time) -> u32 {
        (time.real - self.real).max(self.wall.map_or(0, |wall| time.wall.saturating_sub(wall)))
    }

    pub fn restart(&mut self, stored: Time, time: Time) {
        self.wall = self.wall.or(Some(stored.wall - (stored.real - self.real)));
        self.real = time.real;
    }
}

/// What a place has said.
#[derive(Clone, Debug)]
pub struct Reading {
    pub content: Content,
    pub received: Since,
    pub is_flushed: bool,
}

/// A source that is configured, or was.
#[derive(Clone, Debug)]
pub struct Known {
    pub source: Source,
    pub good: Option<Reading>,
    pub offered: Option<Reading>,
    pub held_since: Option<u32>,
    /// Since when its first attempt is under way.
    pub pending: Option<u32>,
    pub has_answered: bool,
    pub removed: Option<Since>,
}

/// All that the rules depend on.
#[derive(Clone, Debug, Default)]
pub struct Oracle {
    pub known: BTreeMap<usize, Known>,
    /// By view: the sources of its table if it has one, and its last good SLURM set.
    pub serving: BTreeMap<usize, Option<Places>>,
    pub rules: BTreeMap<usize, Vec<Rules>>,
}

impl Reading {
    /// Rule 7: only the present reading of the wall clock counts.
    fn age(&self, time: Time) -> u32 {
        let date = self.content.date.filter(|&date| date <= time.wall);
        date.map_or(self.received.age(time), |date| time.wall - date)
    }

    fn live(&self, source: &Source, wall: u32) -> Items {
        let items = self.content.items.iter();
        items
            .filter(|(_, expires)| !source.check_expiry || **expires > wall)
            .map(|(item, _)| *item)
            .collect()
    }

    fn is_too_old(&self, source: &Source, time: Time) -> bool {
        source.max_age.is_some_and(|max_age| self.age(time) >= max_age)
    }

    fn has_expired(&self, source: &Source, time: Time) -> bool {
        !self.content.items.is_empty() && self.live(source, time.wall).is_empty()
    }
}

impl Known {
    fn is_awaited(&self, time: Time) -> bool {
        self.pending.is_some_and(|since| time.real < since + 30)
    }

    fn is_answering(&self) -> bool {
        self.removed.is_none()
            && self.pending.is_none()
            && self.has_answered
            && self.offered.is_none()
    }

    fn state(&self, place: usize, time: Time) -> u8 {
        let Some(good) = &self.good else { return UNUSABLE };
        let source = &self.source;
        let is_lapsed = is_upstream(place) && !self.is_answering() && good.age(time) >= EXPIRE;
        let is_stale = is_lapsed || good.is_too_old(source, time);
        let limit = source.max_age.unwrap_or(86_400);
        let is_gone = self.removed.is_some_and(|removed| removed.age(time) >= limit);
        let is_emptied =
            self.offered.as_ref().is_some_and(|offered| offered.content.items.is_empty());
        let is_up = self.has_answered && (self.pending.is_none() || self.is_awaited(time));
        match () {
            _ if good.is_flushed || is_gone || (is_stale && !source.keeps_stale) => UNUSABLE,
            _ if good.has_expired(source, time) => UNUSABLE,
            _ if good.content.items.is_empty() && is_upstream(place) => UNUSABLE,
            _ if good.content.items.is_empty() => EMPTY,
            _ if is_stale => STALE_KEPT,
            _ if is_upstream(place) && (!is_up || is_emptied || self.removed.is_some()) => {
                DISCONNECTED
            }
            _ => FRESH,
        }
    }

    /// Whether the offer is one that must not be taken for its age.
    pub fn must_refuse(&self, place: usize, time: Time) -> bool {
        self.offered.as_ref().is_some_and(|offered| {
            let is_withdrawn = !is_upstream(place) && !self.source.keeps_stale;
            (is_withdrawn && offered.is_too_old(&self.source, time))
                || offered.has_expired(&self.source, time)
        })
    }

    /// Rule 6, for routers that have all of the last good data.
    pub fn loses_too_much(&self, wall: u32) -> bool {
        let (Some(good), Some(offered)) = (&self.good, &self.offered) else { return false };
        let old = good.live(&self.source, wall);
        let new = offered.live(&self.source, wall);
        let is_provider = |item: &Item| matches!(item, Item::Provider(_));
        let stays =
            |item: &Item| new.contains(item) || (is_provider(item) && new.iter().any(is_provider));
        let lost = old.iter().filter(|item| !stays(item)).count();
        let records = good.content.items.keys().filter(|item| !is_provider(item)).count()
            + usize::from(good.content.items.keys().any(is_provider));
        let is_too_much = match offered.content.items.is_empty() {
            true => lost > 0 && !(self.source.is_supplement && records < SHORT_LIST),
            false => old.len() >= MIN_GUARDED && lost * 100 > old.len() * MAX_SHRINK,
        };
        self.source.is_guarded && !offered.is_flushed && is_too_much
    }

    pub fn is_still_served(&self, place: usize, time: Time) -> bool {
        self.state(place, time) < EMPTY && !self.source.is_supplement
    }

    pub fn is_hold_over(&self, time: Time) -> bool {
        self.held_since.is_some_and(|since| time.real >= since + SHRINK_HOLD)
    }
}

impl Oracle {
    /// Rules 1 to 4: the sources of the view's table, once nothing is being waited for.
    fn sources(
        &self,
        listed: &Places,
        served: &Places,
        time: Time,
        seen: &mut Coverage,
    ) -> Option<Places> {
        let state = |place: &usize| self.known[place].state(*place, time);
        let is_maker = |place: &usize| !self.known[place].source.is_supplement;
        let best = |places: Places| -> Places {
            let rank = |place: &usize| (state(place), self.known[place].source.preference);
            let usable = || {
                places.iter().copied().filter(|place| is_maker(place) && state(place) < UNUSABLE)
            };
            let least = usable().map(|place| rank(&place)).min();
            usable().filter(|place| Some(rank(place)) == least).collect()
        };
        let staying: Places = served
            .iter()
            .copied()
            .filter(|place| is_maker(place) && state(place) < EMPTY)
            .collect();
        let may_displace =
            |place: &usize| self.known[place].is_answering() || served.contains(place);
        let mut makers = best(
            listed
                .iter()
                .copied()
                .filter(|place| staying.is_empty() || may_displace(place))
                .collect(),
        );
        note(seen, "stored data kept out", makers != best(listed.clone()));
        let removed = best(&staying - listed);
        if makers.iter().all(|place| state(place) == EMPTY) && !removed.is_empty() {
            note(seen, "a removed source", true);
            makers = removed;
        }
        note(seen, "a union", makers.len() > 1);
        let table_state = state(makers.first()?);
        let is_added = |place: &usize| match state(place) {
            _ if is_maker(place) || table_state == EMPTY => false,
            DISCONNECTED => table_state != FRESH,
            state => state < UNUSABLE,
        };
        let has_empty_namesake = |old: &usize| {
            let name = self.known[old].source.name;
            let mut sources = listed.iter().map(|place| &self.known[place]);
            sources.any(|new| new.source.name == name && new.good.is_none())
        };
        let replaced = served.iter().copied().filter(has_empty_namesake);
        note(seen, "a supplement", listed.iter().any(is_added));
        makers.extend(listed.iter().copied().chain(replaced).filter(is_added));
        Some(makers)
    }

    /// Rule 5: the table of some sources, after expiry and SLURM.
    fn table(&self, view: usize, sources: &Places, wall: u32) -> Items {
        let known = sources.iter().map(|place| &self.known[place]);
        let mut items: Items = known
            .flat_map(|known| known.good.as_ref().unwrap().live(&known.source, wall))
            .collect();
        for rules in &self.rules[&view] {
            items.retain(|item| match item {
                Item::Vrp(number) => rules.filtered_vrp != Some(*number),
                Item::Key => !rules.filters_key,
                Item::Provider(_) => !rules.filters_aspa,
            });
            items.extend(rules.asserted_vrp.map(Item::Vrp));
            items.extend(rules.asserts_provider.then_some(Item::Provider(99)));
        }
        items
    }

    /// Checks what a view serves, which is given as its sources and its table.
    pub fn check(
        &self,
        view: usize,
        config: &Config,
        actual: Option<(&Places, &Items)>,
        is_slurm_read: bool,
        time: Time,
        seen: &mut Coverage,
    ) {
        let listed = config.listed(view);
        let served = self.serving.get(&view).cloned().flatten().unwrap_or_default();
        note(seen, "a withdrawal", actual.is_none() && !served.is_empty());
        if is_slurm_read && !listed.iter().any(|place| self.known[place].is_awaited(time)) {
            let sources = match listed.is_empty() {
                true => Some(Places::new()),
                false => self.sources(&listed, &served, time, seen),
            };
            let expected = sources.filter(|_| self.rules.contains_key(&view));
            assert_eq!(
                actual.map(|(sources, _)| sources),
                expected.as_ref(),
                "the sources of view {view}"
            );
        }
        let Some((sources, items)) = actual else { return };
        // What follows holds at every moment, also while something is waited for.
        let states = |is_supplement| -> BTreeSet<_> {
            let places = sources
                .iter()
                .filter(|place| self.known[place].source.is_supplement == is_supplement);
            places.map(|place| self.known[place].state(*place, time)).collect()
        };
        assert!(states(false).len() == 1 || listed.is_empty(), "sources in unlike states, or none");
        assert!(
            !states(false).contains(&UNUSABLE) && !states(true).contains(&UNUSABLE),
            "an unusable source"
        );
        let is_staying = |place: &usize| {
            !self.known[place].source.is_supplement && self.known[place].state(*place, time) < EMPTY
        };
        for new in sources.difference(&served).map(|place| &self.known[place]) {
            let may_join =
                new.is_answering() || new.source.is_supplement || !served.iter().any(is_staying);
            assert!(may_join, "stored data has displaced what was served");
        }
        // Records expire in batches, up to 30 seconds late.
        let mut times = (time.wall - 30..=time.wall).rev();
        let is_right = times.any(|wall| self.table(view, sources, wall) == *items);
        assert!(
            is_right,
            "view {view} serves {items:?}, not {:?}",
            self.table(view, sources, time.wall)
        );
    }
}

pub fn note(seen: &mut Coverage, situation: &'static str, is_seen: bool) {
    if is_seen {
        *seen.entry(situation).or_default() += 1;
    }
}
