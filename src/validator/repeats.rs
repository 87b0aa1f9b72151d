//! Anyone can certify another CA's key and place, and each such certificate costs a validation of
//! that whole point. None can be refused unseen, since it may be the real one. So they wait for the
//! end, where their time is bounded.

use std::collections::HashMap;
use std::sync::Arc;

use super::ca::Ca;

/// Visits to one point that need not wait.
const AT_ONCE: usize = 4;
const PER_ROUND: usize = 32;

#[derive(Default)]
pub struct Repeats {
    /// By the name of the point.
    certificates: HashMap<String, usize>,
    pub waiting: Vec<Arc<Ca>>,
}

impl Repeats {
    /// Gives the CA back unless it has to wait.
    pub fn screen(&mut self, ca: Arc<Ca>) -> Option<Arc<Ca>> {
        let count = self.certificates.entry(ca.subject.point_name()).or_default();
        *count += 1;
        if *count <= AT_ONCE {
            return Some(ca);
        }
        self.waiting.push(ca);
        None
    }

    /// Where two chains part, the branch with fewer waiting goes first, so a flood delays only
    /// itself.
    pub fn next_round(&mut self) -> Vec<Arc<Ca>> {
        let mut below: HashMap<*const Ca, usize> = HashMap::new();
        for above in self.waiting.iter().flat_map(|ca| ca.ancestors()) {
            *below.entry(above).or_default() += 1;
        }
        self.waiting.sort_by_cached_key(|ca| {
            let mut crowds: Vec<_> =
                ca.ancestors().map(|above| below[&std::ptr::from_ref(above)]).collect();
            crowds.reverse();
            crowds
        });
        self.waiting.drain(..PER_ROUND.min(self.waiting.len())).collect()
    }
}
