//! The machine: events and the time go in; a new state, tables to serve and log lines come out.

mod orders;
mod queries;
mod replicas;
mod slurm_edits;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use itertools::Itertools;
use log::Level;

use super::overrides::{Order, Overrides};
use super::select::{self, Candidate};
use super::source::{self, Follower, Log, Protected};
use super::update::{Choice, Publisher, Transition};
use super::{
    Attempt, Data, Settings, SlurmOutcome, SlurmSet, SourceId, SourceReport, SourceSettings, State,
    StoredSource, ViewSettings,
};
use crate::payload::{Moment, Now, Packed};
pub use orders::PastSources;
pub use slurm_edits::{LARGE_LOSS, Loss};

/// How long a table waits for the first reading of its SLURM locations.
pub const SLURM_PATIENCE: Duration = Duration::from_secs(5);

/// Something that has happened. Sources and views are given by name.
#[derive(Clone, Debug)]
pub enum Event {
    /// Comes first, and again at every reload.
    Configure(Settings),
    Source(String, Box<SourceReport>),
    Slurm(String, SlurmOutcome),
    /// The operator wants the source's newest data, whatever the shrink guard says.
    Force(String),
    /// Likewise for every SLURM edit that is held.
    ForceSlurm,
    /// To a view. A rollback comes with what it goes back to.
    Order(String, Order, Option<PastSources>),
}

impl Event {
    pub fn answer(source: &str, data: Data) -> Event {
        let last_success = Some(data.metadata.received.wall);
        let report = SourceReport { attempt: Attempt::Answered, last_success, data: Some(data) };
        Event::Source(source.into(), Box::new(report))
    }

    pub fn failure(source: &str, cause: String) -> Event {
        let report = SourceReport { attempt: Attempt::Failed(cause), ..SourceReport::default() };
        Event::Source(source.into(), Box::new(report))
    }
}

/// What a step asks for. The new [`Machine::state`] must be durable before routers hear of a serial
/// in it.
#[derive(Default)]
pub struct Output {
    /// How the records of each source differ from those before, where it had any.
    pub changes: BTreeMap<SourceId, Packed>,
    pub log: Log,
    /// For each order, what to tell the operator, or why it is refused.
    pub replies: Vec<anyhow::Result<Vec<String>>>,
}

/// Where the state comes from that a machine starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provenance {
    Journal,
    /// Routers may have later serials, so its tables are not served until the sources have been
    /// tried.
    DamagedJournal,
    /// It is taken over with all its session IDs.
    EarlierRelease,
}

/// All sources and views of one daemon.
pub struct Machine {
    state: State,
    settings: Settings,
    /// Of the configured sources.
    followers: BTreeMap<SourceId, Follower>,
    views: BTreeMap<String, RunningView>,
    provenance: Provenance,
    has_started: bool,
    now: Now,
    random: Rng,
}

/// What is known of a view in this run only.
#[derive(Default)]
struct RunningView {
    publisher: Publisher,
    /// Whether routers may be told of its serial. One that was restored is kept from them while it
    /// would be withdrawn and yet a source may be about to answer.
    is_announced: bool,
    is_settled: bool,
    /// Since when the first reading of its SLURM locations is awaited.
    slurm_awaited: Option<Moment>,
    slurm_error: Option<String>,
    slurm_warning: Option<String>,
    /// An edit that removes more than the view's `max-shrink`.
    held_slurm: Option<(Arc<SlurmSet>, Loss)>,
    /// Since when the upstream that a replica wants has not been answering.
    upstream_lost: Option<Moment>,
}

impl Machine {
    pub fn new(state: State, provenance: Provenance, now: Now, random: Rng) -> Machine {
        let (settings, followers, views) = Default::default();
        Machine { state, settings, followers, views, provenance, has_started: false, now, random }
    }

    /// What some events would come to, for commands that read each source once.
    pub fn evaluate(state: State, events: Vec<Event>, now: Now) -> Machine {
        let mut machine = Machine::new(state, Provenance::Journal, now, Rng::new());
        machine.step(events, now);
        machine
    }

    /// Call before each step. Two clones of a running machine then choose different serials.
    pub fn reseed(&mut self, seed: u64) {
        self.random.seed(seed);
    }

    /// Call with each batch of events, and once a second without any.
    pub fn step(&mut self, events: Vec<Event>, now: Now) -> Output {
        let mut output = Output::default();
        if !std::mem::replace(&mut self.has_started, true) {
            self.check_restored_tables(&mut output.log);
            if self.provenance != Provenance::EarlierRelease {
                self.doubt_continuity();
            }
        }
        self.set_clock(now, &mut output.log);
        let before = self.state.clone();
        let mut forced = BTreeSet::new();
        for event in events {
            match event {
                Event::Configure(settings) => self.configure(settings, &mut output.log),
                Event::Source(name, report) => self.hear_source(&name, *report),
                Event::Slurm(view, outcome) => self.hear_slurm(&view, outcome, &mut output.log),
                Event::Force(name) => forced.extend(self.source_id(&name)),
                Event::ForceSlurm => self.take_held_slurm(&mut output.log),
                Event::Order(view, order, past) => {
                    output.replies.push(self.obey(&view, order, past, &mut output.log));
                }
            }
        }
        self.settle_overrides(&mut output.log);
        // Taking one offer can leave the guard of another with nothing to protect.
        let ids = self.followers.keys().copied().collect_vec();
        while ids.iter().any(|id| self.decide_offer(*id, forced.contains(id), &mut output)) {}
        self.state.moments().for_each(|moment| moment.follow_clock(now));
        for (id, follower) in &mut self.followers {
            follower.log_changes(&self.state.sources[id], now, &mut output.log);
        }
        for view in self.settings.views.clone() {
            match view.failover_delay {
                Some(delay) => self.update_replica(&view, delay, &forced, &before, &mut output),
                None => self.update_view(&view, &before, &mut output),
            }
        }
        let published = self.state.views.values().flat_map(|view| &view.published);
        let frozen = self.state.views.values().flat_map(|view| &view.overrides.freeze);
        let copies = frozen.flat_map(|freeze| &freeze.sources);
        let in_use: BTreeSet<_> = published.flat_map(|table| &table.in_use).chain(copies).collect();
        self.state.sources.retain(|id, source| source.removed.is_none() || in_use.contains(id));
        output
    }

    /// A session ID and serial must never name two tables, whichever release stored them.
    fn check_restored_tables(&mut self, log: &mut Log) {
        for name in self.state.views.keys().cloned().collect_vec() {
            let Some(published) = self.state.published(&name) else { continue };
            if self.state.served(&name).summary() != (published.counts, published.digest) {
                let text = format!("view {name}: its stored table does not add up; starting anew");
                log.push((Level::Error, text));
                self.state.views.entry(name).or_default().published = None;
            }
        }
    }

    fn set_clock(&mut self, now: Now, log: &mut Log) {
        if now.has_jumped_since(self.now) {
            log.push((Level::Warn, format!("the clock has jumped from {}", self.now.wall)));
            self.doubt_continuity();
        }
        self.now = now;
    }

    /// The state may be from a backup, or a snapshot of a running machine may have been resumed.
    /// Routers may then have gone further under the same session IDs.
    fn doubt_continuity(&mut self) {
        self.views.values_mut().for_each(|view| view.publisher.doubt_continuity());
        let published = self.state.views.values_mut().flat_map(|view| &mut view.published);
        for published in published.filter(|published| published.replication.is_none()) {
            published.session_ids.jump(&mut self.random);
        }
    }

    fn configure(&mut self, settings: Settings, log: &mut Log) {
        let now = self.now;
        let ids = self.identify(&settings.sources);
        let mut followers = BTreeMap::new();
        for (source, id) in settings.sources.iter().zip(ids) {
            let id = id.unwrap_or_else(|| self.state.add_source(source.clone(), None));
            let mut follower = self.followers.remove(&id).unwrap_or_else(|| Follower::new(now));
            if let Some(stored) = self.state.sources.get_mut(&id) {
                if stored.settings != *source {
                    follower.reconsider();
                }
                stored.settings = source.clone();
                stored.removed = None;
            }
            followers.insert(id, follower);
        }
        for (_, gone) in self.state.sources.iter_mut().filter(|(id, _)| !followers.contains_key(id))
        {
            gone.removed.get_or_insert(Moment::of(now));
        }
        self.followers = followers;

        self.pass_on_overrides(&settings, log);
        let is_configured = |name: &String| settings.views.iter().any(|view| view.name == *name);
        self.state.views.retain(|name, _| is_configured(name));
        self.views.retain(|name, _| is_configured(name));
        for view in &settings.views {
            let running = self.views.entry(view.name.clone()).or_default();
            let stored = self.state.views.entry(view.name.clone()).or_default();
            let old = self.settings.views.iter().find(|old| old.name == view.name);
            if old.is_some_and(|old| old.is_replica() != view.is_replica()) {
                *running = RunningView::default();
            }
            if view.is_replica() && std::mem::take(&mut stored.overrides) != Overrides::default() {
                let text = format!("view {}: a replica has no freeze or exceptions", view.name);
                log.push((Level::Warn, text));
            }
            if view.slurm.is_empty() {
                let old = stored.slurm.replace(Default::default()).unwrap_or_default();
                slurm_edits::log_rules(&view.name, &old, &SlurmSet::default(), log);
                running.slurm_warning = None;
                running.held_slurm = None;
                running.slurm_awaited = None;
                running.slurm_error = None;
            } else if old.is_none_or(|old| old.slurm != view.slurm) {
                running.slurm_awaited = Some(Moment::of(now));
            }
        }
        self.settings = settings;
    }

    /// The stored source that each configured one continues. What it reads decides, not its name.
    fn identify(&self, sources: &[SourceSettings]) -> Vec<Option<SourceId>> {
        let likenesses: [fn(&SourceSettings, &SourceSettings) -> bool; 3] = [
            |old, new| old.identity == new.identity && old.name == new.name,
            |old, new| old.identity == new.identity,
            // Only what is never shown differs, such as a token in the URL.
            |old, new| old.from == new.from && old.name == new.name,
        ];
        let mut ids = vec![None; sources.len()];
        for is_alike in likenesses {
            for (place, source) in sources.iter().enumerate() {
                let mut free =
                    self.state.sources.iter().filter(|(id, _)| !ids.contains(&Some(**id)));
                let alike = free.find(|(_, old)| is_alike(&old.settings, source));
                ids[place] = ids[place].or(alike.map(|(id, _)| *id));
            }
        }
        ids
    }

    /// Of a configured source.
    pub fn source_id(&self, name: &str) -> Option<SourceId> {
        self.followers.keys().copied().find(|id| self.state.sources[id].settings.name == name)
    }

    fn hear_source(&mut self, name: &str, report: SourceReport) {
        if let Some(id) = self.source_id(name)
            && let Some((follower, stored)) =
                self.followers.get_mut(&id).zip(self.state.sources.get_mut(&id))
        {
            follower.hear(report, stored, self.now);
        }
    }

    /// Says whether an offer was taken.
    fn decide_offer(&mut self, id: SourceId, is_forced: bool, output: &mut Output) -> bool {
        if !self.followers[&id].has_offer() {
            return false;
        }
        let protected = self.protected_from(id);
        let source = self.followers.get_mut(&id).zip(self.state.sources.get_mut(&id));
        let Some((follower, stored)) = source else { return false };
        let had_data = stored.data.is_some();
        let Some(change) = follower.decide(stored, protected, is_forced, self.now, &mut output.log)
        else {
            return false;
        };
        output.changes.extend(had_data.then_some((id, change)));
        true
    }

    /// The tables that routers have from the source's views, and would go on having.
    fn protected_from(&self, id: SourceId) -> Protected {
        let name = &self.state.sources[&id].settings.name;
        let mut protected = Protected::default();
        let is_fed = |view: &&ViewSettings| {
            view.sources.contains(name) || self.in_use(&view.name).contains(&id)
        };
        for view in self.settings.views.iter().filter(|view| !view.is_replica()).filter(is_fed) {
            let has_table = self.state.published(&view.name).is_some_and(|old| old.has_table);
            let sources = select::choose(&self.candidates(view));
            if has_table && !sources.is_empty() {
                protected.tables.push(self.state.inputs(
                    &view.name,
                    &sources,
                    self.now.wall,
                    false,
                ));
                protected.sources.push(sources);
            }
        }
        protected
    }

    fn in_use(&self, view: &str) -> &[SourceId] {
        self.state.published(view).map_or(&[], |published| &published.in_use)
    }

    fn candidates(&self, view: &ViewSettings) -> Vec<Candidate> {
        let candidate = |(&id, stored): (&SourceId, &StoredSource)| {
            let follower = self.followers.get(&id);
            let is_named = view.sources.contains(&stored.settings.name);
            let is_listed = is_named && follower.is_some();
            let successor = self.source_id(&stored.settings.name).filter(|_| is_named);
            let is_served = self.in_use(&view.name).contains(&id);
            (is_listed || is_served).then(|| Candidate {
                id,
                state: source::state(stored, follower, self.now),
                preference: stored.settings.preference,
                is_supplement: stored.settings.is_supplement,
                is_listed,
                awaits_successor: successor
                    .is_some_and(|id| self.state.sources[&id].data.is_none()),
                is_served,
                is_answering: follower.is_some_and(Follower::is_answering),
                is_awaited: is_listed && follower.is_some_and(|f| f.is_awaited(stored, self.now)),
            })
        };
        self.state
            .sources
            .iter()
            .filter(|(_, stored)| !stored.is_frozen_copy)
            .filter_map(candidate)
            .collect()
    }

    /// What the view is to serve, and whether a better table may be moments away.
    fn choose(&self, view: &ViewSettings) -> (Choice, bool) {
        if let Some(freeze) = &self.state.views[&view.name].overrides.freeze {
            return (Some(freeze.sources.clone()), false);
        }
        let running = &self.views[&view.name];
        let mut candidates = self.candidates(view);
        let has_table = self.state.published(&view.name).is_some_and(|old| old.has_table);
        let slurm = self.state.views[&view.name].slurm.as_ref();
        let is_unread =
            running.slurm_awaited.is_some_and(|since| since.age(self.now) < SLURM_PATIENCE);
        let is_in_force = has_table && slurm.is_some_and(|set| set.is_from(&view.slurm));
        let awaits_slurm = is_unread && !is_in_force;
        if view.sources.is_empty() {
            let has_rules = slurm.is_some() && (has_table || !awaits_slurm);
            return (has_rules.then(Vec::new), awaits_slurm);
        }
        let can_stay = candidates.iter().any(Candidate::makes_table);
        if awaits_slurm && can_stay {
            // The rules that are being read may be meant for a source that is new.
            candidates.retain(|source| source.is_served);
            candidates.iter_mut().for_each(|source| source.is_listed = true);
        }
        // Routers that are being served get what there is. A first table waits to be whole.
        let is_first = !(can_stay || has_table && running.is_announced);
        let is_early = is_first && (awaits_slurm || select::is_incomplete(&candidates));
        let sources = select::choose(&candidates);
        let choice = (!sources.is_empty() && slurm.is_some() && !is_early).then_some(sources);
        let is_awaited = choice.is_none() && candidates.iter().any(|source| source.is_awaited);
        (choice, awaits_slurm || is_awaited)
    }

    /// Whether the view would serve stored data while a source may be about to answer.
    fn is_untried(&self, view: &ViewSettings) -> bool {
        let candidates = self.candidates(view);
        let chosen = select::choose(&candidates);
        let is_stored = |source: &Candidate| chosen.contains(&source.id) && !source.is_answering;
        candidates.iter().any(is_stored) && candidates.iter().any(|source| source.is_awaited)
    }

    fn update_view(&mut self, view: &ViewSettings, before: &State, output: &mut Output) {
        let name = &view.name;
        let (mut choice, is_waiting) = self.choose(view);
        let is_doubtful = self.provenance == Provenance::DamagedJournal && self.is_untried(view);
        let old = before.published(name).filter(|old| old.has_table);
        let is_paused =
            !self.views[name].is_announced && old.is_some() && (is_waiting || is_doubtful);
        if is_paused {
            choice = old.map(|old| old.in_use.clone());
        }
        let transition = Transition {
            before,
            after: &self.state,
            changes: &output.changes,
            retention: self.settings.retention,
            now: self.now,
        };
        let running = self.views.entry(name.clone()).or_default();
        running.is_announced = !is_paused;
        running.is_settled |= !is_paused && (choice.is_some() || !is_waiting);
        let new = running.publisher.update(view, choice, is_paused, &transition, &mut self.random);
        let had_sources = old.map(|old| &old.in_use);
        let has_sources = new.as_ref().filter(|new| new.has_table).map(|new| &new.in_use);
        let is_switch = has_sources != had_sources;
        let is_withdrawn = has_sources.is_none();
        self.state.views.entry(name.clone()).or_default().published = new;
        if is_switch && is_withdrawn {
            output.log.push((Level::Error, format!("view {name}: no source is usable any more")));
        } else if is_switch && (view.sources.len() > 1 || old.is_some()) && !view.sources.is_empty()
        {
            let sources = self.names_in_use(name).join(" and ");
            output.log.push((Level::Info, format!("view {name}: now using {sources}")));
        }
    }

    fn names_in_use(&self, view: &str) -> Vec<String> {
        let sources = self.in_use(view).iter().filter_map(|id| self.state.sources.get(id));
        let place = |name: &String| self.settings.sources.iter().position(|s| s.name == *name);
        sources.map(|source| source.settings.name.clone()).sorted_by_key(place).collect()
    }
}
