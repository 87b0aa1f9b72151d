//! How much a table has changed over time, for charts. The types are the JSON of `/activity`.

use serde::{Deserialize, Serialize};

use super::ChangeLog;
use crate::payload::Timestamp;

const INTERVALS: u32 = 96;

/// One of the equal parts of a period.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interval {
    pub start: Timestamp,
    pub announced: usize,
    pub withdrawn: usize,
    /// At its end.
    pub records: usize,
}

impl ChangeLog {
    /// From `since`, or from the start of the history, up to `now`, when the table has `records`.
    pub fn activity(&self, since: Timestamp, now: Timestamp, mut records: usize) -> Vec<Interval> {
        let whole = self.0.iter().rposition(|entry| entry.changes.is_none()).unwrap_or(0);
        let since = self.0.get(whole).map_or(now, |first| first.version.time.max(since).min(now));
        let seconds = now.0 - since.0 + 1;
        let width = seconds.div_ceil(INTERVALS);
        let mut entries = self.0[whole..].iter().rev().peekable();
        let mut intervals = Vec::new();
        for start in
            (0..seconds.div_ceil(width)).rev().map(|place| Timestamp(since.0 + place * width))
        {
            let mut interval = Interval { start, announced: 0, withdrawn: 0, records };
            while let Some(entry) = entries.next_if(|entry| entry.version.time >= start) {
                for (_, diff) in entry.changes.iter().flatten() {
                    interval.announced += diff.added.len();
                    interval.withdrawn += diff.removed.len();
                }
            }
            records = (records + interval.withdrawn).saturating_sub(interval.announced);
            intervals.push(interval);
        }
        intervals.reverse();
        intervals
    }
}
