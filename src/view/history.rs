//! The steps from earlier serials to the present one, of which deltas are made.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::Hash;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::settings::Retention;
use crate::payload::{Asn, Aspa, Counts, Diff, Digest, Moment, Now, RouterKey, Timestamp, Vrp};
use crate::rtr::blob::{self, Layout};
use crate::rtr::{Serial, Version};

/// A little more than a day of updates every minute.
const MAX_STEPS: usize = 1500;
/// A delta this small is sent even if the table is smaller, because a Cache Reset upsets routers.
const SMALL_DELTA: usize = 64 << 10;

/// The change from one serial to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    pub from: Serial,
    pub time: Moment,
    pub causes: Vec<Cause>,
    #[serde(skip)]
    pub diff: Diff,
}

/// Why a table changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    /// This source has new data.
    Source(String),
    Expiry,
    Slurm,
    /// The table is now made of these sources. With none, it is withdrawn.
    Selection(Vec<String>),
    /// A setting of a source in use has changed.
    Configuration,
    /// One has come or gone.
    Exception,
    Rollback,
    /// A freeze is over.
    Resume,
    /// A replica has other session IDs now, so no delta spans this step.
    NewSession,
}

/// The retained steps, the newest first. A clone shares them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History(VecDeque<Arc<Step>>);

/// A serial from which there is a delta to the present one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retained {
    pub serial: Serial,
    pub superseded: Timestamp,
    pub announcements: usize,
    pub withdrawals: usize,
    pub bytes: usize,
}

impl History {
    pub fn steps(&self) -> impl DoubleEndedIterator<Item = &Arc<Step>> + ExactSizeIterator {
        self.0.iter()
    }

    /// The steps under the present session IDs.
    pub fn resumable(&self) -> impl Iterator<Item = &Arc<Step>> {
        self.0.iter().take_while(|step| !step.causes.contains(&Cause::NewSession))
    }

    /// That of the table which `wanted` has named, from the present serial and its digest.
    pub fn digest_of(&self, wanted: Serial, serial: Serial, digest: Digest) -> Option<Digest> {
        if wanted == serial {
            return Some(digest);
        }
        let oldest = self.resumable().position(|step| step.from == wanted)?;
        let undo = |digest: Digest, step: &Arc<Step>| digest.with(&step.diff.clone().inverse());
        Some(self.0.range(..=oldest).fold(digest, undo))
    }

    pub fn push(&mut self, step: Step) {
        self.0.push_front(Arc::new(step));
    }

    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    /// Drops the oldest steps that are beyond a bound.
    pub fn prune(&mut self, serial: Option<Serial>, retention: Retention, now: Now) {
        let mut bytes = 0;
        let is_kept = |step: &&Arc<Step>| {
            bytes += Layout::of(&step.diff, Version::V2).len();
            // Further back, a router would take the present serial for an earlier one (RFC 1982).
            let is_comparable = serial.is_none_or(|serial| serial.since(step.from) < 1 << 31);
            bytes <= retention.bytes && step.time.age(now) <= retention.age && is_comparable
        };
        let kept = self.0.iter().take(MAX_STEPS).take_while(is_kept).count();
        self.truncate(kept.max(1));
    }

    /// The minimal delta to the present table, which has `counts`, unless a full load is better.
    pub fn delta(&self, from: Serial, counts: Counts) -> Option<Diff> {
        let oldest = self.resumable().position(|step| step.from == from)?;
        let steps: Vec<_> = self.0.range(..=oldest).rev().map(|step| &step.diff).collect();
        let diff = compose(&steps);
        is_worth_sending(Layout::of(&diff, Version::V2).len(), counts).then_some(diff)
    }

    /// The size of each [`History::delta`], in one pass over the steps.
    pub fn retained(&self, counts: Counts) -> Vec<Retained> {
        let mut size = DeltaSize::default();
        let mut retained = Vec::new();
        for step in self.resumable() {
            size.prepend(&step.diff);
            if is_worth_sending(size.bytes, counts) {
                retained.push(Retained {
                    serial: step.from,
                    superseded: step.time.wall,
                    announcements: size.announcements,
                    withdrawals: size.withdrawals,
                    bytes: size.bytes,
                });
            }
        }
        retained
    }
}

/// Halving keeps the cost near that of the steps together, however many they are.
fn compose(steps: &[&Diff]) -> Diff {
    match steps {
        [] => Diff::default(),
        [step] => Diff::clone(step),
        _ => {
            let (earlier, later) = steps.split_at(steps.len() / 2);
            compose(earlier).then(&compose(later))
        }
    }
}

fn is_worth_sending(bytes: usize, table: Counts) -> bool {
    // Where there is no table to load instead, only a delta can carry the withdrawals.
    table.total() == 0 || bytes <= blob::least_len(table).max(SMALL_DELTA)
}

/// The size of a delta that grows backwards in time.
#[derive(Default)]
struct DeltaSize<'a> {
    announcements: usize,
    withdrawals: usize,
    bytes: usize,
    vrps: HashSet<&'a Vrp>,
    keys: HashSet<&'a RouterKey>,
    /// Each customer's ASPA at the start of the delta, and at its end.
    aspas: HashMap<Asn, [Option<&'a Aspa>; 2]>,
}

impl<'a> DeltaSize<'a> {
    fn prepend(&mut self, diff: &'a Diff) {
        for (table, is_announced) in [(&diff.added, true), (&diff.removed, false)] {
            for vrp in table.vrps() {
                let is_new = toggle(&mut self.vrps, vrp);
                self.count(is_new, is_announced == is_new, blob::vrp_len(vrp));
            }
            for key in table.keys() {
                let is_new = toggle(&mut self.keys, key);
                self.count(is_new, is_announced == is_new, blob::KEY_LEN);
            }
        }
        for customer in diff.added.aspas().iter().chain(diff.removed.aspas()).map(Aspa::customer) {
            let after = diff.added.aspa_of(customer);
            let [start, end] = *self.aspas.entry(customer).or_insert([after, after]);
            let before = diff.removed.aspa_of(customer);
            self.aspas.insert(customer, [before, end]);
            if (start == end) != (before == end) {
                let len = end.map_or(blob::ASPA_WITHDRAWAL_LEN, blob::aspa_len);
                self.count(start == end, end.is_some(), len);
            }
        }
    }

    /// A PDU joins the delta, or leaves it because an earlier step cancels it.
    fn count(&mut self, is_joining: bool, is_announcement: bool, len: usize) {
        let pdus = if is_announcement { &mut self.announcements } else { &mut self.withdrawals };
        if is_joining {
            *pdus += 1;
            self.bytes += len;
        } else {
            *pdus = pdus.saturating_sub(1);
            self.bytes = self.bytes.saturating_sub(len);
        }
    }
}

/// Says whether the record is now in the set.
fn toggle<T: Eq + Hash>(set: &mut HashSet<T>, record: T) -> bool {
    !set.remove(&record) && set.insert(record)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::Table;
    use crate::payload::strategies::{seeded, table};

    const DAY: Retention = Retention { age: Duration::from_secs(86_400), bytes: 1 << 20 };
    const FIRST: u32 = u32::MAX - 1;

    /// The tables follow each other an hour apart, from just below the serial's wrap.
    fn history(tables: &[Table], retention: Retention, gap: u32) -> History {
        let mut history = History::default();
        let serial = |hour: u32| Serial(FIRST.wrapping_add(hour.wrapping_mul(gap)));
        for (hour, pair) in (0..).zip(tables.windows(2)) {
            let now = Now { wall: Timestamp(0), uptime: Duration::from_secs(3600) * hour };
            let diff = pair[0].diff(&pair[1]);
            history.push(Step { from: serial(hour), time: Moment::of(now), causes: vec![], diff });
            history.prune(Some(serial(hour + 1)), retention, now);
        }
        history
    }

    fn numbered(asns: std::ops::Range<u32>) -> Table {
        let vrp = |asn| Vrp::new("192.0.2.0/24".parse().unwrap(), None, Asn(asn)).unwrap();
        Table::new(asns.map(vrp).collect(), vec![], vec![])
    }

    fn serials(tables: &[Table], retention: Retention, gap: u32) -> Vec<u32> {
        let retained = history(tables, retention, gap).retained(tables.last().unwrap().counts());
        retained.iter().map(|retained| retained.serial.0).collect()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn each_delta_is_minimal_and_has_the_size_that_is_shown(tables in vec(table(), 2..8)) {
            let (last, earlier) = tables.split_last().unwrap();
            let history = history(&tables, DAY, 1);
            let retained = history.retained(last.counts());
            prop_assert_eq!(retained.len(), earlier.len());
            for (shown, table) in retained.iter().zip(earlier.iter().rev()) {
                let diff = table.diff(last);
                prop_assert_eq!(&history.delta(shown.serial, last.counts()).unwrap(), &diff);
                prop_assert_eq!(shown.announcements, diff.added.len());
                prop_assert_eq!(shown.withdrawals, diff.withdrawals());
                prop_assert_eq!(shown.bytes, Layout::of(&diff, Version::V2).len());
            }
        }
    }

    #[test]
    fn history_wraps_and_is_bounded_in_age_bytes_and_distance() {
        let tables = [1, 2, 3, 4, 5].map(|count| numbered(0..count));
        assert_eq!(serials(&tables, DAY, 1), [1, 0, u32::MAX, FIRST]);
        let hour = Retention { age: Duration::from_secs(3600), ..DAY };
        assert_eq!(serials(&tables, hour, 1), [1, 0]);
        assert_eq!(serials(&tables, Retention { bytes: 60, ..DAY }, 1), [1, 0, u32::MAX]);
        assert_eq!(serials(&tables, Retention { bytes: 0, ..DAY }, 1), [1]);
        assert_eq!(serials(&tables, DAY, 1 << 29).len(), 3);
    }

    #[test]
    fn a_delta_larger_than_the_table_is_not_offered() {
        assert_eq!(serials(&[numbered(0..5000), numbered(3000..8000)], DAY, 1), [0u32; 0]);
        assert_eq!(serials(&[numbered(0..5000), numbered(2000..7000)], DAY, 1), [FIRST]);
    }
}
