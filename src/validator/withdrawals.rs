//! When a record that no CA gives any more may leave the table.
//!
//! A CA that rolls its key, moves, or hands resources to a child publishes the new object before
//! the old one goes, but often in another repository, which we may not have polled yet. Only a CA
//! that holds a record's resource can give it. So the record stays until the repositories of all
//! such CAs have been polled, as a whole run would have done.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::fetch::Repository;
use super::repositories::Repositories;
use super::resources::{Block, Resources};
use super::table::Withdrawal;
use super::tree::Tree;
use crate::payload::Now;

/// Long enough for the next poll by rsync.
pub const LONGEST_WAIT: Duration = Duration::from_secs(15 * 60);

/// Judges the withdrawals of one moment.
pub struct Holders<'a> {
    repositories: &'a Repositories,
    /// What the CAs in each repository hold, by trust anchor.
    resources: HashMap<usize, Vec<(&'a Repository, Resources)>>,
    tree: &'a Tree,
    now: Now,
    /// The repositories that are waited for, each with the time that a poll must start after.
    pub awaited: HashSet<(Repository, Duration)>,
}

impl<'a> Holders<'a> {
    pub fn new(tree: &'a Tree, repositories: &'a Repositories, now: Now) -> Holders<'a> {
        Holders { repositories, resources: HashMap::new(), tree, now, awaited: HashSet::new() }
    }

    pub fn must_wait(
        &mut self,
        Withdrawal { loss, resource, anchor, expires }: &Withdrawal,
    ) -> bool {
        if *expires <= self.now.wall || self.now.uptime >= loss.since + LONGEST_WAIT {
            return false;
        }
        let held = || resources_by_repository(self.tree, self.repositories, *anchor);
        let mut must_wait = false;
        for (repository, resources) in self.resources.entry(*anchor).or_insert_with(held) {
            // The one that showed the loss need only have its copy still.
            let since =
                if loss.cause.as_ref() == Some(repository) { Duration::ZERO } else { loss.since };
            if resources.covers(*resource) && self.repositories.may_have_news(repository, since) {
                self.awaited.insert(((*repository).clone(), loss.since));
                must_wait = true;
            }
        }
        must_wait
    }
}

fn resources_by_repository<'a>(
    tree: &Tree,
    repositories: &'a Repositories,
    anchor: usize,
) -> Vec<(&'a Repository, Resources)> {
    let mut blocks: HashMap<_, Vec<Block>> = HashMap::new();
    for branch in tree.branches.iter().filter(|branch| tree[branch.top].anchor == anchor) {
        let repository = repositories.route_of(tree, branch).and_then(|route| route.repository());
        if let Some((repository, held)) =
            repository.zip(tree[branch.top].ca.subject.delegated.as_ref())
        {
            blocks.entry(repository).or_default().extend(held.blocks());
        }
    }
    blocks.into_iter().map(|(repository, held)| (repository, Resources::from_iter(held))).collect()
}
