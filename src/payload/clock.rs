//! Telling ages although the wall clock may be wrong.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::Timestamp;

/// The two clocks may drift apart by this much before the wall clock counts as set.
const TOLERANCE: Duration = Duration::from_secs(3);

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    pub wall: Timestamp,
    /// Since the machine started. It is the same in every process, and nobody can set it.
    pub uptime: Duration,
}

impl Now {
    pub fn read() -> Now {
        let uptime = clock_gettime(ClockId::Boottime).try_into().unwrap_or_default();
        Now { wall: Timestamp::now(), uptime }
    }

    /// Whether the wall clock has been set since `earlier`.
    pub fn has_jumped_since(self, earlier: Now) -> bool {
        let expected = earlier.wall + self.uptime.saturating_sub(earlier.uptime);
        expected.since(self.wall).max(self.wall.since(expected)) > TOLERANCE
    }
}

/// When something happened here. Until a restart, its age does not depend on the wall clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    pub wall: Timestamp,
    /// In milliseconds. For a moment that was restored, that of the restoring.
    uptime: u64,
    is_restored: bool,
}

impl Moment {
    pub fn of(now: Now) -> Moment {
        Moment { wall: now.wall, uptime: now.uptime.as_millis() as u64, is_restored: false }
    }

    /// A moment of an earlier run, of which only the wall clock tells.
    pub fn restored(wall: Timestamp, now: Now) -> Moment {
        Moment { wall, is_restored: true, ..Moment::of(now) }
    }

    pub fn age(self, now: Now) -> Duration {
        let elapsed = now.uptime.saturating_sub(Duration::from_millis(self.uptime));
        if self.is_restored { elapsed.max(now.wall.since(self.wall)) } else { elapsed }
    }

    /// Follows a wall clock that has been set, so that the next run gets the right age too.
    pub fn follow_clock(&mut self, now: Now) {
        let then = Now { wall: self.wall, uptime: Duration::from_millis(self.uptime) };
        if !self.is_restored && now.has_jumped_since(then) {
            self.wall = Timestamp(now.wall.0.saturating_sub(self.age(now).as_secs() as u32));
        }
    }
}
