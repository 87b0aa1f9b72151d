//! The session IDs of one history of serials.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::{Content, SessionId, Version};

/// The IDs that a history takes for its versions and contents.
const BLOCK: u16 = 12;
/// A start takes up to two runs, so a version 0 router can resume after half as many starts.
const MAX_RUNS: usize = 64;
const MAX_SKIPPED: usize = 32_768;

/// A block with an ID for each version and content, so that a router never resumes one kind of
/// table with the deltas of another.
///
/// Version 0 also gets a new ID with each serial and each start, for full loads. GoBGP, which
/// speaks only that version, takes a full load on every connection but drops its old records only
/// if the ID differs from the one it had. A router keeps its ID for all the deltas that follow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionIds {
    first: u16,
    /// The version 0 IDs that have been given out, the newest last.
    runs: Vec<Run>,
}

/// Consecutive IDs, which may wrap around.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Run {
    first: u16,
    last: u16,
}

impl Run {
    fn contains(self, id: u16) -> bool {
        id.wrapping_sub(self.first) <= self.last.wrapping_sub(self.first)
    }
}

impl SessionIds {
    pub fn starting_at(first: u16) -> Self {
        SessionIds { first, runs: vec![Run { first, last: first }] }
    }

    /// A block without ID 0.
    pub fn random(random: &mut Rng) -> Self {
        SessionIds::starting_at(random.u16(1..=u16::MAX - BLOCK))
    }

    pub fn is_same_block(&self, other: &SessionIds) -> bool {
        self.first == other.first
    }

    /// The ID that never changes.
    pub fn fixed(&self, version: Version, content: Content) -> SessionId {
        let all = Content::ALL.within(version);
        let sent = content.within(version);
        let withheld =
            u16::from(all.router_keys != sent.router_keys) + 2 * u16::from(all.aspas != sent.aspas);
        SessionId(self.first.wrapping_add(version as u16 + 3 * withheld))
    }

    /// The ID that comes with a full load of the present serial.
    pub fn current(&self, version: Version, content: Content) -> SessionId {
        match self.runs.last() {
            Some(run) if version == Version::V0 => SessionId(run.last),
            _ => self.fixed(version, content),
        }
    }

    /// Whether a router may have got `id` from this history.
    pub fn contains(&self, id: SessionId, version: Version, content: Content) -> bool {
        let is_given_out = !self.is_reserved(id.0) && self.has_run_with(id.0);
        id == self.fixed(version, content) || (version == Version::V0 && is_given_out)
    }

    /// Moves on with a serial that follows the last one.
    pub fn advance(&mut self) {
        for tries in 0.. {
            let Some((run, earlier)) = self.runs.split_last_mut() else { return };
            run.last = run.last.wrapping_add(1);
            if run.last == run.first {
                run.first = run.first.wrapping_add(1);
            }
            let id = run.last;
            // After many serials, hardly any ID is new.
            let is_used = tries < MAX_SKIPPED && earlier.iter().any(|run| run.contains(id));
            if !self.is_reserved(id) && !is_used {
                return;
            }
        }
    }

    /// Moves on to a random ID, so that two copies of a history part ways.
    pub fn jump(&mut self, random: &mut Rng) {
        let mut tries = 0;
        let first = loop {
            let id = random.u16(..);
            tries += 1;
            // After many serials, hardly any ID is new.
            if !self.is_reserved(id) && (tries > 100 || !self.has_run_with(id)) {
                break id;
            }
        };
        self.runs.drain(..(self.runs.len() + 1).saturating_sub(MAX_RUNS));
        self.runs.push(Run { first, last: first });
    }

    fn has_run_with(&self, id: u16) -> bool {
        self.runs.iter().any(|run| run.contains(id))
    }

    fn is_reserved(&self, id: u16) -> bool {
        id == 0 || id.wrapping_sub(self.first) < BLOCK
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_run_passes_over_the_ids_of_an_earlier_one() {
        let runs = vec![Run { first: 500, last: 502 }, Run { first: 499, last: 499 }];
        let mut ids = SessionIds { first: 100, runs };
        ids.advance();
        assert_eq!(ids.current(Version::V0, Content::ALL), SessionId(503));
    }

    #[test]
    fn version_0_goes_through_every_free_id_before_it_repeats_one() {
        let mut ids = SessionIds::starting_at(100);
        let is_known =
            |ids: &SessionIds, id| ids.contains(SessionId(id), Version::V0, Content::ALL);
        assert!(is_known(&ids, 100) && !is_known(&ids, 101) && !is_known(&ids, 112));
        let mut seen = HashSet::new();
        for _ in 0..u16::MAX - BLOCK {
            ids.advance();
            let id = ids.current(Version::V0, Content::ALL).0;
            assert!(seen.insert(id) && id != 0 && !(100..112).contains(&id));
        }
        ids.advance();
        assert!(seen.iter().all(|&id| is_known(&ids, id)) && is_known(&ids, 100));
        assert_eq!(ids.current(Version::V1, Content::ALL), SessionId(101));
    }
}
