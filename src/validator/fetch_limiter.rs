//! Sharing out the transfers, so that one delegation with many slow repositories cannot take them
//! all.

use std::collections::{HashMap, VecDeque};

pub const TRANSFERS: usize = 64;
const PER_LANE: usize = 8;

/// For each lane, how many transfers run and which wait.
pub struct FetchLimiter<T>(HashMap<String, (usize, VecDeque<T>)>);

impl<T> FetchLimiter<T> {
    pub fn new() -> Self {
        FetchLimiter(HashMap::new())
    }

    /// Gives the transfer back if it may start now.
    pub fn enter(&mut self, lane: &str, transfer: T) -> Option<T> {
        let (running, waiting) = self.0.entry(lane.into()).or_default();
        waiting.push_back(transfer);
        (*running < PER_LANE).then(|| *running += 1).and_then(|()| waiting.pop_front())
    }

    /// Gives the transfer that takes the place of one that has ended.
    pub fn leave(&mut self, lane: &str) -> Option<T> {
        let (running, waiting) = self.0.get_mut(lane)?;
        *running -= usize::from(waiting.is_empty());
        waiting.pop_front()
    }
}

#[test]
fn a_full_lane_holds_up_only_itself() {
    let mut fetch_limiter = FetchLimiter::new();
    assert_eq!(
        (0..10).filter_map(|transfer| fetch_limiter.enter("slow", transfer)).count(),
        PER_LANE
    );
    assert_eq!(fetch_limiter.enter("other", 10), Some(10));
    assert_eq!([(); 3].map(|()| fetch_limiter.leave("slow")), [Some(8), Some(9), None]);
    assert_eq!([11, 12].map(|transfer| fetch_limiter.enter("slow", transfer)), [Some(11), None]);
}
