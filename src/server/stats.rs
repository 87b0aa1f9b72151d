//! What the server counts. Every key comes from a small, fixed set.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::config::Transport;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Counter {
    Connections(Transport),
    Refused(Refusal),
    FailedLogins(Transport),
    BytesSent(Transport),
    Received(Received),
    Sent(Sent),
    Stalls,
    WorkerFailures,
    Reloads { is_applied: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    SessionLimit,
    Address,
    RouterLimit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Received {
    ResetQuery,
    SerialQuery,
    ErrorReport,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sent {
    Full,
    Delta,
    CacheReset,
    NoData,
    Notify,
    Error,
}

thread_local! {
    // The server has one thread.
    static COUNTERS: RefCell<BTreeMap<Counter, u64>> = const { RefCell::new(BTreeMap::new()) };
}

impl Counter {
    pub fn add(self, amount: u64) {
        COUNTERS.with_borrow_mut(|counters| *counters.entry(self).or_default() += amount);
    }

    pub fn bump(self) {
        self.add(1);
    }

    pub fn get(self) -> u64 {
        COUNTERS.with_borrow(|counters| counters.get(&self).copied().unwrap_or(0))
    }
}

const LAG_WINDOW: Duration = Duration::from_secs(30);

/// How long rounds of the loop take, which is how long an event may wait to be noticed.
pub struct Lag {
    /// The longest round of this window and of the one before.
    longest: [Duration; 2],
    window_end: Instant,
    pub busy: Duration,
}

impl Lag {
    pub fn new() -> Self {
        Lag { longest: [Duration::ZERO; 2], window_end: Instant::now(), busy: Duration::ZERO }
    }

    pub fn note_round(&mut self, start: Instant, end: Instant) {
        if end >= self.window_end {
            self.longest = [Duration::ZERO, self.longest[0]];
            self.window_end = end + LAG_WINDOW;
        }
        self.longest[0] = self.longest[0].max(end - start);
        self.busy += end - start;
    }

    /// Over the last half to whole minute.
    pub fn longest(&self) -> Duration {
        self.longest[0].max(self.longest[1])
    }
}
