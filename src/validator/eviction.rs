//! Keeping the cache within its bound, at the cost of those who take most for their share.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use super::cache::{Cache, UNUSED_FOR};
use super::fetch::Repository;
use super::repositories::Repositories;
use super::tree::{NodeId, Tree};

/// A repository's copy, or the last good states of a branch.
struct Occupant {
    paths: Vec<PathBuf>,
    share: f64,
    repository: Option<Repository>,
    /// A transfer is writing to it.
    is_busy: bool,
}

fn occupants(cache: &Cache, tree: &Tree, repositories: &Repositories) -> Vec<Occupant> {
    let copies = repositories.iter().map(|(repository, followed)| Occupant {
        paths: cache.repository(repository).into_iter().collect(),
        share: followed.share,
        repository: Some(repository.clone()),
        is_busy: followed.schedule.is_running(),
    });
    let point = |&id: &NodeId| cache.point(&tree[id].ca.subject.point_name());
    let mut branches: Vec<_> = tree.branches.iter().collect();
    // Anyone can certify another's point, which must not put it on that one's account.
    branches.sort_by(|a, b| tree[b.top].share.total_cmp(&tree[a.top].share));
    let mut seen = HashSet::new();
    let states = branches.into_iter().map(|branch| Occupant {
        paths: branch.nodes.iter().map(point).filter(|path| seen.insert(path.clone())).collect(),
        share: tree[branch.top].share,
        repository: None,
        is_busy: false,
    });
    copies.chain(states).collect()
}

/// Deletes what has long been out of use, and more if the cache is nearly full. Says whether a
/// repository has lost its copy.
pub fn make_room(
    cache: &Cache,
    tree: &Tree,
    repositories: &mut Repositories,
    now: Duration,
) -> bool {
    let mut occupants = occupants(cache, tree, repositories);
    let used = occupants.iter().flat_map(|occupant| occupant.paths.clone()).collect();
    cache.tidy(&used, if cache.is_nearly_full() { Duration::ZERO } else { UNUSED_FOR });
    if !cache.is_nearly_full() {
        return false;
    }
    // Positive numbers sort as their bits do.
    occupants.sort_by_cached_key(|Occupant { paths, share, .. }| {
        let bytes: u64 = paths.iter().map(|path| cache.size_of(path)).sum();
        (bytes as f64 / share).to_bits()
    });
    let mut has_lost_copy = false;
    while cache.is_nearly_full()
        && let Some(occupant) = occupants.pop_if(|occupant| !occupant.is_busy)
    {
        occupant.paths.iter().for_each(|path| cache.remove(path));
        if let Some(repository) = occupant.repository.filter(|_| !occupant.paths.is_empty()) {
            repositories.evict(&repository, now);
            has_lost_copy = true;
        }
    }
    has_lost_copy
}
