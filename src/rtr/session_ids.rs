//! The session IDs of one history of serials.

use fastrand::Rng;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::router::Position;
use super::{Content, Serial, SessionId, Version};

/// The IDs that a history takes for its versions and contents.
const BLOCK: u16 = 12;
/// A start takes up to two runs, so a version 0 router can resume after half as many starts.
const MAX_RUNS: usize = 64;
const MAX_SKIPPED: usize = 32_768;
/// For this many serials after its full load, a version 0 router can resume on any replica.
const REPLICA_WINDOW: u16 = 1024;
/// Small serials do not tell two histories apart, so the ID must.
const SMALL_SERIAL_WINDOW: u16 = 32;
const MAX_RIVALS: usize = 8;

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    adopted: Option<Adopted>,
}

/// What a replica adds to a block. Its version 0 ID follows from the serial, so that all replicas
/// give out the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Adopted {
    /// That of the upstream, which limits the content.
    version: Version,
    /// Other blocks that routers may come from, the newest last.
    rivals: Vec<u16>,
    /// The blocks in which a serial has named two tables, the newest last.
    reused: Vec<u16>,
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
        SessionIds { first, runs: vec![Run { first, last: first }], adopted: None }
    }

    /// A block without ID 0.
    pub fn random(random: &mut Rng) -> Self {
        SessionIds::starting_at(random.u16(1..=u16::MAX - BLOCK))
    }

    /// The block in which the upstream's version has the upstream's ID. If that is a vrpd, so have
    /// the other versions from 1 on.
    pub fn adopt(Position { version, session, .. }: Position) -> Self {
        let adopted = Some(Adopted { version, rivals: Vec::new(), reused: Vec::new() });
        SessionIds { adopted, ..SessionIds::starting_at(session.0.wrapping_sub(version as u16)) }
    }

    /// Another block, which `seed` chooses.
    pub fn derive(&self, seed: u64) -> Self {
        let distance = BLOCK + (seed % u64::from(u16::MAX - 2 * BLOCK)) as u16;
        SessionIds { first: self.first.wrapping_add(distance), ..self.clone() }
    }

    /// An adopted block in the place of `old`.
    pub fn after(mut self, old: &SessionIds) -> Self {
        for (new, earlier) in self.adopted.iter_mut().zip(&old.adopted) {
            *new = Adopted { version: new.version, ..earlier.clone() };
        }
        self.add_rivals([old.first].into_iter());
        self
    }

    pub fn note_reuse(&mut self, upstream: Position) {
        let block = SessionIds::adopt(upstream).first;
        if let Some(Adopted { reused, .. }) =
            self.adopted.as_mut().filter(|own| !own.reused.contains(&block))
        {
            reused.drain(..(reused.len() + 1).saturating_sub(MAX_RIVALS));
            reused.push(block);
        }
    }

    pub fn is_reused(&self) -> bool {
        self.adopted.as_ref().is_some_and(|adopted| adopted.reused.contains(&self.first))
    }

    /// An adopted block at `serial`. Other replicas may be serving one of `upstreams`.
    pub fn at(mut self, serial: Serial, upstreams: &[Position]) -> Self {
        let id = replica_id(self.first, serial);
        self.runs = vec![Run { first: id, last: id }];
        self.add_rivals(upstreams.iter().map(|&upstream| SessionIds::adopt(upstream).first));
        self
    }

    fn add_rivals(&mut self, blocks: impl Iterator<Item = u16>) {
        let Some(Adopted { rivals, .. }) = &mut self.adopted else { return };
        let all = std::mem::take(rivals).into_iter().chain(blocks);
        rivals.extend(all.unique().filter(|&block| block != self.first));
        rivals.drain(..rivals.len().saturating_sub(MAX_RIVALS));
    }

    /// The same for as long as the history is.
    pub fn block(&self) -> SessionId {
        SessionId(self.first)
    }

    pub fn is_same_block(&self, other: &SessionIds) -> bool {
        self.first == other.first
    }

    /// The ID that never changes.
    pub fn fixed(&self, version: Version, content: Content) -> SessionId {
        let all = Content::ALL.within(version);
        let available = self.adopted.as_ref().map_or(version, |adopted| adopted.version);
        let sent = content.within(version).within(available);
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

    /// Whether a router may have got its position from this history.
    pub fn contains(&self, held: Position, content: Content) -> bool {
        let Position { version, session: id, serial } = held;
        let window = match serial.is_small() {
            true => SMALL_SERIAL_WINDOW.min((serial.0 as u16).saturating_add(1)),
            false => REPLICA_WINDOW,
        };
        let is_of = |block| replica_id(block, serial).wrapping_sub(id.0) < window;
        let is_given_out = match &self.adopted {
            Some(Adopted { rivals, .. }) => is_of(self.first) && !rivals.iter().copied().any(is_of),
            None => !self.is_reserved(id.0) && self.has_run_with(id.0),
        };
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

/// Blocks that are neighbours, as those made from a clock are, get IDs that lie far apart.
fn replica_id(block: u16, serial: Serial) -> u16 {
    const GOLDEN_RATIO: u16 = 40_503;
    block.wrapping_mul(GOLDEN_RATIO).wrapping_add(serial.0 as u16)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn position(version: u8, session: u16, serial: u32) -> Position {
        let version = version.try_into().unwrap();
        Position { version, session: SessionId(session), serial: Serial(serial) }
    }

    #[test]
    fn a_replica_of_a_lower_version_never_passes_for_one_that_has_aspas() {
        let leader = SessionIds::starting_at(100);
        let [whole, lesser] = [position(2, 102, 1), position(1, 101, 1)].map(SessionIds::adopt);
        let ids = |ids: &SessionIds| Version::ALL.map(|version| ids.fixed(version, Content::ALL).0);
        assert_eq!(ids(&whole), ids(&leader));
        assert_eq!(ids(&lesser), [100, 101, 108]);
    }

    #[test]
    fn a_replica_takes_no_version_0_id_that_another_upstream_may_have_given() {
        let theirs = position(2, 7, 5);
        let id = SessionIds::adopt(theirs).at(Serial(5), &[]).current(Version::V0, Content::ALL);
        let takers = |known: &[Position]| {
            let ids = |own| SessionIds::adopt(position(2, own, 5)).at(Serial(5), known);
            let takes = |own: &u16| ids(*own).contains(position(0, id.0, 5), Content::ALL);
            (0..=u16::MAX).filter(takes).count()
        };
        // The block itself, and the one whose fixed ID it happens to be.
        assert_eq!([(6..=7).contains(&takers(&[])), takers(&[theirs]) <= 2], [true; 2]);
    }

    #[test]
    fn a_run_passes_over_the_ids_of_an_earlier_one() {
        let runs = vec![Run { first: 500, last: 502 }, Run { first: 499, last: 499 }];
        let mut ids = SessionIds { first: 100, runs, adopted: None };
        ids.advance();
        assert_eq!(ids.current(Version::V0, Content::ALL), SessionId(503));
    }

    #[test]
    fn version_0_goes_through_every_free_id_before_it_repeats_one() {
        let mut ids = SessionIds::starting_at(100);
        let is_known = |ids: &SessionIds, id| ids.contains(position(0, id, 1), Content::ALL);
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
