//! The repositories that the tree's CAs publish in: which to read for a CA, and which to poll now.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use itertools::Itertools;

use super::ca::Subject;
use super::fetch::{Contents, Repository};
use super::schedule::{Pace, Schedule};
use super::settings::{Origin, Settings};
use super::tree::{Branch, NodeId, Tree};
use crate::payload::Now;
use crate::payload::validation::{Rejection, RepositoryStatus, shorten};

/// At once. The trust anchors' own repositories never wait for a turn.
const TRANSFERS: usize = 64;
const TRANSFERS_PER_DELEGATION: usize = 8;
/// One delegation may name this part of its trust anchor's repositories.
const DELEGATION_DIVISOR: usize = 4;
/// rsync takes the place of RRDP after this many failures in a row.
const FAILURES_BEFORE_FALLBACK: u32 = 4;
const EVICTED: &str = "the copy of its repository was deleted to stay within cache-size";

/// Where the files of a branch are read.
#[derive(Clone, Debug, PartialEq)]
pub enum Route {
    /// The first transfer is not over.
    Waiting(Repository),
    From(Repository),
    Unavailable(String),
}

impl Route {
    pub fn repository(&self) -> Option<&Repository> {
        match self {
            Route::Waiting(repository) | Route::From(repository) => Some(repository),
            Route::Unavailable(_) => None,
        }
    }
}

/// One repository, and how its polls have gone.
pub struct Followed {
    pub schedule: Schedule,
    pub contents: Option<Arc<dyn Contents>>,
    pub status: RepositoryStatus,
    /// These three are those of the CA with the largest share that publishes there.
    pub anchor: usize,
    pub share: f64,
    delegation: Option<NodeId>,
    /// False for one that is kept only until its transfer is over.
    pub is_wanted: bool,
    /// Its copy was deleted for want of room, so no other is to be fetched in its place.
    is_evicted: bool,
}

/// All repositories of one validator.
pub struct Repositories {
    settings: Arc<Settings>,
    followed: HashMap<Repository, Followed>,
    /// By the identity of each branch's top CA, after its trust anchor.
    routes: HashMap<(usize, String), Route>,
}

/// How many repositories are named under each trust anchor and each delegation.
#[derive(Default)]
struct Tally {
    by_anchor: HashMap<usize, usize>,
    by_delegation: HashMap<NodeId, usize>,
}

impl Repositories {
    pub fn new(settings: Arc<Settings>) -> Repositories {
        Repositories { settings, followed: HashMap::new(), routes: HashMap::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Repository, &Followed)> {
        self.followed.iter()
    }

    pub fn route_of(&self, tree: &Tree, branch: &Branch) -> Option<&Route> {
        self.routes.get(&key(tree, branch))
    }

    pub fn contents(&self, route: &Route) -> Result<&dyn Contents> {
        let followed = route.repository().and_then(|repository| self.followed.get(repository));
        match (route, followed.and_then(|followed| followed.contents.as_deref())) {
            (Route::Unavailable(cause), _) => anyhow::bail!("{cause}"),
            (_, Some(contents)) => Ok(contents),
            (_, None) => anyhow::bail!("its repository has not been fetched"),
        }
    }

    /// Chooses a route for each branch. Gives the CAs whose route has changed.
    pub fn route_all(&mut self, tree: &Tree, may_wait: bool) -> Vec<NodeId> {
        self.followed.values_mut().for_each(|followed| followed.is_wanted = false);
        let old = std::mem::take(&mut self.routes);
        let mut tally = Tally::default();
        let mut rerouted = Vec::new();
        for branch in &tree.branches {
            let route = self.route(tree, branch, may_wait, &mut tally);
            let key = key(tree, branch);
            if old.get(&key) != Some(&route) {
                rerouted.extend(&branch.nodes);
            }
            self.routes.insert(key, route);
        }
        rerouted
    }

    /// Call between rounds only: within one, a branch may be gone and come back.
    pub fn forget_unwanted(&mut self) {
        self.followed.retain(|_, followed| followed.is_wanted || followed.schedule.is_running());
    }

    /// RRDP, unless that has never worked or has failed for a while; then rsync.
    fn route(&mut self, tree: &Tree, branch: &Branch, may_wait: bool, tally: &mut Tally) -> Route {
        for repository in self.candidates(&tree[branch.top].ca.subject) {
            let followed = match self.want(&repository, tree, branch, tally) {
                Ok(followed) => followed,
                Err(cause) => return Route::Unavailable(cause),
            };
            if followed.is_evicted {
                return Route::Unavailable(EVICTED.into());
            }
            if may_wait && !followed.schedule.has_polled_since(Duration::ZERO) {
                return Route::Waiting(repository);
            }
            let is_given_up = matches!(repository, Repository::Rrdp(_))
                && followed.schedule.failures >= FAILURES_BEFORE_FALLBACK;
            if followed.contents.is_some() && !is_given_up {
                return Route::From(repository);
            }
        }
        Route::Unavailable("its repository could not be fetched".into())
    }

    fn candidates(&self, Subject { notify, manifest, .. }: &Subject) -> Vec<Repository> {
        match self.settings.origin() {
            Origin::Mirror(_) => vec![Repository::Mirror],
            Origin::Cache => vec![],
            Origin::Network => {
                let module = Repository::Rsync(manifest.canonical_module().into_owned());
                notify.clone().map(Repository::Rrdp).into_iter().chain([module]).collect()
            }
        }
    }

    fn want(
        &mut self,
        repository: &Repository,
        tree: &Tree,
        branch: &Branch,
        tally: &mut Tally,
    ) -> Result<&Followed, String> {
        let top = &tree[branch.top];
        if !self.followed.get(repository).is_some_and(|followed| followed.is_wanted) {
            tally.add(
                top.anchor,
                branch.delegation,
                self.settings.limits.repositories_per_anchor,
            )?;
        }
        let refresh = self.settings.refresh;
        let entry = self.followed.entry(repository.clone());
        let followed = entry.or_insert_with(|| Followed::new(repository, refresh));
        if !followed.is_wanted || top.share > followed.share {
            followed.anchor = top.anchor;
            followed.share = top.share;
            followed.delegation = branch.delegation;
            followed.is_wanted = true;
        }
        Ok(followed)
    }

    /// The transfers to start now. They count as started.
    pub fn start_due(&mut self, now: Duration) -> Vec<Repository> {
        let running = self.followed.values().filter(|followed| followed.schedule.is_running());
        let mut running = running.filter_map(|followed| followed.delegation).counts();
        let mut total: usize = running.values().sum();
        let due = self
            .followed
            .iter_mut()
            .filter(|(_, followed)| followed.is_wanted && followed.schedule.is_due(now));
        let mut started = Vec::new();
        // Positive numbers sort as their bits do.
        let rank = |(_, followed): &(&Repository, &mut Followed)| {
            (
                followed.schedule.failures > 0,
                Reverse(followed.share.to_bits()),
                followed.status.uri.clone(),
            )
        };
        for (repository, followed) in due.sorted_by_cached_key(rank) {
            if let Some(delegation) = followed.delegation {
                let own = running.entry(delegation).or_default();
                if total >= TRANSFERS || *own >= TRANSFERS_PER_DELEGATION {
                    continue;
                }
                *own += 1;
                total += 1;
            }
            followed.schedule.start(now);
            started.push(repository.clone());
        }
        started
    }

    pub fn finish(
        &mut self,
        repository: &Repository,
        outcome: Result<Arc<dyn Contents>>,
        duration: Duration,
        now: Now,
        random: &mut Rng,
    ) {
        let Some(followed) = self.followed.get_mut(repository) else { return };
        followed.schedule.finish(outcome.is_ok(), now.uptime, random);
        followed.status.seconds = duration.as_secs_f64();
        followed.status.error = outcome.as_ref().err().map(|error| shorten(format!("{error:#}")));
        if let Ok(contents) = outcome {
            followed.status.last_success = Some(now.wall);
            followed.status.serial = contents.serial();
            followed.contents = Some(contents);
            followed.is_evicted = false;
        }
    }

    /// Its copy has been deleted.
    pub fn evict(&mut self, repository: &Repository, now: Duration) {
        if let Some(followed) = self.followed.get_mut(repository) {
            followed.contents = None;
            followed.is_evicted = true;
            followed.status.error = Some(EVICTED.into());
            followed.schedule.back_off(now);
        }
    }

    pub fn poll_all_now(&mut self) {
        self.followed.values_mut().for_each(|followed| followed.schedule.poll_now());
    }

    pub fn has_polled_since(&self, repository: &Repository, time: Duration) -> bool {
        self.followed.get(repository).is_some_and(|own| own.schedule.has_polled_since(time))
    }

    pub fn have_all_polled_since(&self, time: Duration) -> bool {
        let mut wanted = self.followed.values().filter(|followed| followed.is_wanted);
        wanted.all(|followed| followed.schedule.has_polled_since(time))
    }

    /// Whether what the repository published at `time` is still to be learnt. A dead one is not
    /// waited for, but RRDP is until rsync takes its place.
    pub fn may_have_news(&self, repository: &Repository, time: Duration) -> bool {
        self.followed.get(repository).is_some_and(|followed| match followed.schedule.failures {
            0 => !followed.schedule.has_polled_since(time),
            _ => matches!(repository, Repository::Rrdp(_)),
        })
    }

    pub fn poll_soon(&mut self, awaited: HashSet<(Repository, Duration)>) {
        for (repository, time) in awaited {
            if let Some(followed) = self.followed.get_mut(&repository) {
                followed.schedule.poll_soon_after(time);
            }
        }
    }
}

fn key(tree: &Tree, branch: &Branch) -> (usize, String) {
    let top = &tree[branch.top];
    (top.anchor, top.ca.subject.identity.clone())
}

impl Followed {
    fn new(repository: &Repository, refresh: Duration) -> Followed {
        let pace = match repository {
            Repository::Rsync(_) => Pace::rsync(refresh),
            Repository::Rrdp(_) | Repository::Mirror => Pace::rrdp(refresh),
        };
        let uri = shorten(repository.to_string());
        Followed {
            schedule: Schedule::new(pace),
            contents: None,
            status: RepositoryStatus {
                uri,
                last_success: None,
                serial: None,
                seconds: 0.0,
                error: None,
            },
            anchor: 0,
            share: 0.0,
            delegation: None,
            is_wanted: false,
            is_evicted: false,
        }
    }

    pub fn rejection(&self) -> Option<Rejection> {
        Some(Rejection { reason: self.status.error.clone()?, uri: self.status.uri.clone() })
    }
}

impl Tally {
    fn add(
        &mut self,
        anchor: usize,
        delegation: Option<NodeId>,
        most: usize,
    ) -> Result<(), String> {
        let of_anchor = self.by_anchor.entry(anchor).or_default();
        if *of_anchor >= most {
            return Err(format!("its trust anchor has more than {most} repositories"));
        }
        if let Some(delegation) = delegation {
            let own = self.by_delegation.entry(delegation).or_default();
            let most = most.div_ceil(DELEGATION_DIVISOR);
            if *own >= most {
                return Err(format!("its delegation has more than {most} repositories"));
            }
            *own += 1;
        }
        *of_anchor += 1;
        Ok(())
    }
}
