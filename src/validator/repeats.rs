//! Anyone can certify another CA's key and place, and each such certificate costs a validation of
//! that whole point. None can be refused unseen, since it may be the real one. So they wait for the
//! end, where their time is bounded.

use std::collections::HashMap;
use std::time::Duration;

use super::tree::{NodeId, Tree};

/// Visits to one point that need not wait.
const AT_ONCE: usize = 4;
const PER_GROUP: usize = 32;

/// The visits that one change has led to.
#[derive(Default)]
pub struct Repeats {
    /// By the name of the point.
    visits: HashMap<String, usize>,
    /// When the first group started, on the uptime clock.
    since: Option<Duration>,
}

/// What to do with the CAs that are due.
pub enum Selection {
    Visit(Vec<NodeId>),
    CutOff(Vec<NodeId>),
}

impl Repeats {
    pub fn time_spent(&self, now: Duration) -> Duration {
        self.since.map_or(Duration::ZERO, |since| now - since)
    }

    /// Each change gets one group, however small the `budget` is.
    pub fn select(
        &mut self,
        tree: &Tree,
        mut due: Vec<NodeId>,
        now: Duration,
        budget: Duration,
    ) -> Selection {
        // The real certificate is the one under which most objects were valid.
        due.sort_by_key(|&id| tree[id].products().map_or(usize::MAX, |own| own.rejected.len()));
        let (prompt, waiting): (Vec<_>, Vec<_>) = due.into_iter().partition(|&id| {
            let visits = self.visits.entry(tree[id].ca.subject.point_name()).or_default();
            *visits += 1;
            *visits <= AT_ONCE
        });
        if !prompt.is_empty() || waiting.is_empty() {
            return Selection::Visit(prompt);
        }
        if self.since.is_some() && self.time_spent(now) >= budget {
            return Selection::CutOff(waiting);
        }
        self.since.get_or_insert(now);
        Selection::Visit(next_group(tree, waiting))
    }
}

/// Where two chains part, the branch with fewer waiting goes first, so a flood delays only itself.
fn next_group(tree: &Tree, mut waiting: Vec<NodeId>) -> Vec<NodeId> {
    let mut below: HashMap<NodeId, usize> = HashMap::new();
    for above in waiting.iter().flat_map(|&id| tree.ancestors(id)) {
        *below.entry(above).or_default() += 1;
    }
    waiting.sort_by_cached_key(|&id| {
        let mut crowds: Vec<_> = tree.ancestors(id).map(|above| below[&above]).collect();
        crowds.reverse();
        crowds
    });
    waiting.truncate(PER_GROUP);
    waiting
}
