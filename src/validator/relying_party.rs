//! Continuous validation. It is told the time and what each transfer has brought, and says which
//! transfers to start.
//!
//! It takes one change at a time, in a round: the CAs that the change touches are visited, then
//! those that appear below them, and then the table is updated. No round waits for a transfer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use fastrand::Rng;
use itertools::Itertools;
use rayon::prelude::*;

use super::anchor::TrustAnchor;
use super::ca::{Ca, Chain};
use super::cache::{Cache, DAY};
use super::fetch::{Contents, Repository};
use super::manifest::Task;
use super::outcome::Outcome;
use super::profile::Clock;
use super::publication_point::{Visit, Visitor};
use super::repeats::{Repeats, Selection};
use super::repositories::{Repositories, Route};
use super::schedule::{Pace, Schedule};
use super::table::{Loss, Table};
use super::tree::{NodeId, Tree};
use super::withdrawals::{Holders, LONGEST_WAIT};
use super::{Settings, eviction};
use crate::payload::validation::Rejection;
use crate::payload::{Dataset, Now, Records, Timestamp};

/// The CAs that one step visits.
const VISITS_PER_STEP: usize = 512;
/// After the first pass, what one change may spend on the CAs that `Repeats` holds back.
const LATER_REPEAT_TIME: Duration = Duration::from_millis(500);

/// Something to download.
pub enum Transfer {
    Certificate(Arc<TrustAnchor>),
    Repository(Repository),
}

/// What a [`Transfer`] has brought.
pub enum Fetched {
    Certificate(Arc<TrustAnchor>, Option<Arc<Ca>>, Vec<Rejection>),
    /// With the time that it took.
    Repository(Repository, Result<Arc<dyn Contents>>, Duration),
}

/// A trust anchor, and how the polls for its certificate have gone.
pub struct FollowedAnchor {
    pub anchor: Arc<TrustAnchor>,
    pub rejected: Vec<Rejection>,
    schedule: Schedule,
}

/// The work on one change. Times are on the uptime clock.
struct Round {
    started: Duration,
    cause: Option<Repository>,
    /// Other repositories are up to date for this change if their polls started since then.
    since: Duration,
    /// The CAs that are to be visited before the tree is looked at again.
    queue: Vec<(NodeId, Arc<Route>)>,
    repeats: Repeats,
}

impl Round {
    fn new(now: Now) -> Round {
        Round {
            started: now.uptime,
            cause: None,
            since: now.uptime,
            queue: Vec::new(),
            repeats: Repeats::default(),
        }
    }
}

/// The state of one validator.
pub struct RelyingParty {
    settings: Arc<Settings>,
    pub(super) cache: Option<Arc<Cache>>,
    pub(super) anchors: Vec<FollowedAnchor>,
    pub(super) tree: Tree,
    pub(super) repositories: Repositories,
    pub(super) table: Table,
    /// The names of the trust anchors, as the table numbers them.
    pub(super) anchor_names: Vec<String>,
    round: Option<Round>,
    /// What the first pass has spent on the CAs that [`Repeats`] holds back.
    repeat_time: Duration,
    /// When the pass over all repositories started that is under way.
    pass: Option<Duration>,
    /// How long the last one took. Before the first is over there is no table.
    pub(super) last_pass: Option<Duration>,
    /// No findings lapse before this.
    next_lapse: Timestamp,
    /// When a round is needed even if nothing arrives.
    next_round: Duration,
    next_tidying: Duration,
    /// Counts the changes to the records.
    pub revision: u64,
    pub visits: usize,
    random: Rng,
}

impl RelyingParty {
    pub fn new(
        settings: Arc<Settings>,
        anchors: Vec<Arc<TrustAnchor>>,
        cache: Option<Arc<Cache>>,
        now: Now,
        random: Rng,
    ) -> RelyingParty {
        let mut party = RelyingParty {
            repositories: Repositories::new(settings.clone()),
            settings,
            cache,
            anchors: Vec::new(),
            tree: Tree::new(0),
            table: Table::new(Vec::new()),
            anchor_names: Vec::new(),
            round: None,
            repeat_time: Duration::ZERO,
            pass: None,
            last_pass: None,
            next_lapse: Timestamp::NEVER,
            next_round: Duration::MAX,
            next_tidying: Duration::ZERO,
            revision: 0,
            visits: 0,
            random,
        };
        party.set_anchors(anchors, now);
        party
    }

    /// Starts anew, unless they are the same as before.
    pub fn set_anchors(&mut self, anchors: Vec<Arc<TrustAnchor>>, now: Now) {
        if self.anchors.iter().map(|followed| &followed.anchor).eq(&anchors) {
            return;
        }
        let mut names = Dataset::default();
        anchors.iter().map(|anchor| anchor.name()).sorted().for_each(|name| _ = names.anchor(name));
        self.table = Table::new(anchors.iter().map(|anchor| names.anchor(anchor.name())).collect());
        self.anchor_names = names.anchors;
        self.tree = Tree::new(anchors.len());
        let pace = Pace::certificate(self.settings.refresh);
        let follow =
            |anchor| FollowedAnchor { anchor, rejected: vec![], schedule: Schedule::new(pace) };
        self.anchors = anchors.into_iter().map(follow).collect();
        self.round = None;
        self.last_pass = None;
        self.repeat_time = Duration::ZERO;
        self.revision += 1;
        self.start_pass(now);
    }

    /// Polls every repository now.
    pub fn start_pass(&mut self, now: Now) {
        self.anchors.iter_mut().for_each(|followed| followed.schedule.poll_now());
        self.repositories.poll_all_now();
        self.pass = Some(now.uptime);
        self.next_round = self.next_round.min(now.uptime + self.settings.limits.fetch_time);
    }

    /// Visits every CA again, as is needed after the wall clock has been set.
    pub fn doubt_clock(&mut self, now: Now) {
        self.tree.make_due(self.tree.nodes().map(|(id, _)| id).collect_vec());
        self.anchors.iter_mut().for_each(|followed| followed.schedule.poll_now());
        self.next_round = now.uptime;
    }

    pub fn is_in_pass(&self) -> bool {
        self.pass.is_some()
    }

    /// While it is, call [`RelyingParty::step`], and keep what has been fetched for later.
    pub fn is_in_round(&self) -> bool {
        self.round.is_some()
    }

    /// There are none before the first pass is over.
    pub fn records(&mut self) -> Option<&mut Records> {
        self.last_pass.map(|_| &mut self.table.records)
    }

    /// The transfers to start now.
    pub fn start_due(&mut self, now: Now) -> Vec<Transfer> {
        let mut transfers = Vec::new();
        for followed in self.anchors.iter_mut().filter(|own| own.schedule.is_due(now.uptime)) {
            followed.schedule.start(now.uptime);
            transfers.push(Transfer::Certificate(followed.anchor.clone()));
        }
        let repositories = self.repositories.start_due(now.uptime);
        transfers.extend(repositories.into_iter().map(Transfer::Repository));
        transfers
    }

    /// Starts a round.
    pub fn hear(&mut self, fetched: Fetched, now: Now) {
        let mut round = Round::new(now);
        match fetched {
            Fetched::Certificate(anchor, ca, rejected) => {
                let place = self.anchors.iter().position(|own| Arc::ptr_eq(&own.anchor, &anchor));
                let Some(place) = place else { return };
                let followed = &mut self.anchors[place];
                followed.schedule.finish(rejected.is_empty(), now.uptime, &mut self.random);
                followed.rejected = rejected;
                self.tree.set_root(place, ca);
            }
            Fetched::Repository(repository, outcome, duration) => {
                if let Ok(contents) = &outcome {
                    self.tree.make_due(self.touched_by(&repository, &**contents));
                    round.cause = Some(repository.clone());
                }
                // The polls of one pass count as simultaneous, as they do in a whole run.
                let is_of_pass =
                    |start: &Duration| !self.repositories.has_polled_since(&repository, *start);
                round.since = self.pass.filter(is_of_pass).unwrap_or(round.since);
                self.repositories.finish(&repository, outcome, duration, now, &mut self.random);
            }
        }
        self.round = Some(round);
    }

    /// The CAs whose manifests have changed, and those that failed, which a late file or the time
    /// may have mended.
    fn touched_by(&self, repository: &Repository, contents: &dyn Contents) -> Vec<NodeId> {
        let tree = &self.tree;
        let is_there = |route: &Route| route.repository() == Some(repository);
        let branches = tree.branches.iter();
        let branches =
            branches.filter(|own| self.repositories.route_of(tree, own).is_some_and(is_there));
        let ids = branches.flat_map(|branch| branch.nodes.iter().copied()).collect_vec();
        let is_touched = |&id: &NodeId| {
            tree[id].outcome.as_ref().is_some_and(|outcome| {
                outcome.failure.is_some()
                    || outcome.published != contents.hash(&tree[id].ca.subject.manifest)
            })
        };
        ids.into_par_iter().with_min_len(4096).filter(is_touched).collect()
    }

    /// Starts a round if time alone calls for one.
    pub fn tick(&mut self, now: Now) {
        if now.wall >= self.next_lapse {
            let ends =
                self.tree.nodes().filter_map(|(id, node)| Some((id, node.products()?.holds.end)));
            let (lapsed, holding): (Vec<_>, Vec<_>) = ends.partition(|&(_, end)| end <= now.wall);
            self.next_lapse =
                holding.into_iter().map(|(_, end)| end).min().unwrap_or(Timestamp::NEVER);
            if !lapsed.is_empty() {
                self.next_round = now.uptime;
            }
            self.tree.make_due(lapsed.into_iter().map(|(id, _)| id));
        }
        if now.uptime >= self.next_round {
            self.round = Some(Round::new(now));
        }
    }

    /// Does a part of the round.
    pub fn step(&mut self, now: Now) {
        let Some(mut round) = self.round.take() else { return };
        if round.queue.is_empty() && !self.plan(&mut round, now) {
            return self.end_round(round, now);
        }
        let due = round.queue.split_off(round.queue.len().saturating_sub(VISITS_PER_STEP));
        let is_late = now.uptime - round.started >= self.settings.limits.run_time;
        self.visits += due.len();
        for (id, outcome) in self.visit_all(due, is_late, now) {
            let lapse = outcome.products.as_ref().map(|products| products.holds.end);
            self.next_lapse = self.next_lapse.min(lapse.unwrap_or(Timestamp::NEVER));
            self.tree.set_outcome(id, outcome);
        }
        self.tree.enforce(&self.settings.limits);
        self.round = Some(round);
    }

    /// Says whether there is more to do in this round.
    fn plan(&mut self, round: &mut Round, now: Now) -> bool {
        let Settings { limits, skip, .. } = &*self.settings;
        self.tree.resolve(limits, skip);
        let may_wait = self.last_pass.is_some() || !self.is_pass_late(now);
        let rerouted = self.repositories.route_all(&self.tree, may_wait);
        self.tree.make_due(rerouted);
        let mut routes = HashMap::new();
        let mut due = Vec::new();
        // Most polls bring nothing, and then need no pass over the CAs.
        let branches = if self.tree.has_due_nodes() { &self.tree.branches[..] } else { &[] };
        for branch in branches {
            let route = self.repositories.route_of(&self.tree, branch);
            let Some(route) = route.filter(|route| !matches!(route, Route::Waiting(_))) else {
                continue;
            };
            let route = Arc::new(route.clone());
            for &id in branch.nodes.iter().filter(|&&id| self.tree[id].is_due) {
                routes.insert(id, route.clone());
                due.push(id);
            }
        }
        let has_work = !due.is_empty();
        let budget = if self.last_pass.is_some() {
            LATER_REPEAT_TIME
        } else {
            limits.repeat_time.saturating_sub(self.repeat_time)
        };
        match round.repeats.select(&self.tree, due, now.uptime, budget) {
            Selection::Visit(ids) => {
                round.queue = ids.into_iter().rev().map(|id| (id, routes[&id].clone())).collect();
            }
            Selection::CutOff(ids) => ids.into_iter().for_each(|id| self.cut_off(id)),
        }
        has_work
    }

    fn cut_off(&mut self, id: NodeId) {
        let issuer = self.tree.ancestors(id).next().unwrap_or(id);
        let manifest = |id| &self.tree[id].ca.subject.manifest;
        let error = anyhow!("it certifies {}, which is certified too many times", manifest(id));
        self.tree.set_outcome(id, Outcome::failed(manifest(issuer), &error));
    }

    fn visit_all(
        &self,
        due: Vec<(NodeId, Arc<Route>)>,
        is_late: bool,
        now: Now,
    ) -> Vec<(NodeId, Outcome)> {
        let visit = |(id, route): (NodeId, Arc<Route>)| {
            let chain = self.tree.chain(id);
            let manifest = &chain.ca.subject.manifest;
            if is_late {
                return (
                    id,
                    Outcome::failed(manifest, &anyhow!("there is no time left to validate it")),
                );
            }
            let outcome = Outcome::of(manifest, self.visit(self.task(id, &chain, now), &route));
            if outcome.products.as_ref().is_none_or(|products| products.children.is_empty()) {
                chain.forget_cert();
            }
            (id, outcome)
        };
        // CAs with the same point share its stored state, so they take turns.
        let points =
            due.into_iter().into_group_map_by(|(id, _)| self.tree[*id].ca.subject.point_name());
        points
            .into_values()
            .collect_vec()
            .into_par_iter()
            .flat_map_iter(|cas| cas.into_iter().map(visit))
            .collect()
    }

    pub(super) fn task<'a>(&'a self, id: NodeId, chain: &'a Chain, now: Now) -> Task<'a> {
        let anchor = &self.anchors[self.tree[id].anchor].anchor;
        Task { chain, anchor, clock: Clock(now.wall), limits: &self.settings.limits }
    }

    pub(super) fn visit(&self, task: Task, route: &Route) -> Visit {
        let visitor = Visitor { task, cache: self.cache.as_deref() };
        visitor.visit(|uri| self.repositories.contents(route)?.read(uri))
    }

    fn is_pass_late(&self, now: Now) -> bool {
        self.pass.is_some_and(|start| now.uptime - start >= self.settings.limits.fetch_time)
    }

    fn end_round(&mut self, round: Round, now: Now) {
        let is_over = |start: Duration| {
            self.anchors.iter().all(|followed| followed.schedule.has_polled_since(start))
                && self.repositories.have_all_polled_since(start)
        };
        if let Some(start) = self.pass.filter(|&start| is_over(start) || self.is_pass_late(now)) {
            self.last_pass = Some(now.uptime - start);
            self.pass = None;
        }
        self.next_round =
            self.pass.map_or(Duration::MAX, |start| start + self.settings.limits.fetch_time);
        self.repeat_time += round.repeats.time_spent(now.uptime);
        self.repositories.forget_unwanted();
        if self.last_pass.is_some() {
            self.update_table(Loss { since: round.since, cause: round.cause }, now);
            self.tidy(now);
        }
    }

    fn update_table(&mut self, loss: Loss, now: Now) {
        let changes = self.tree.take_changes();
        let mut holders = Holders::new(&self.tree, &self.repositories, now);
        let has_changed = self.table.update(&changes, loss, &mut |own| holders.must_wait(own));
        self.revision += u64::from(has_changed);
        let awaited = holders.awaited;
        let ends = awaited.iter().map(|(_, since)| *since + LONGEST_WAIT);
        self.next_round = ends.fold(self.next_round, Duration::min);
        self.repositories.poll_soon(awaited);
    }

    fn tidy(&mut self, now: Now) {
        let Some(cache) = self.cache.as_ref().filter(|cache| cache.is_writable()) else { return };
        if now.uptime >= self.next_tidying || cache.is_nearly_full() {
            self.next_tidying = now.uptime + DAY;
            if eviction::make_room(cache, &self.tree, &mut self.repositories, now.uptime) {
                self.next_round = now.uptime;
            }
        }
    }
}
