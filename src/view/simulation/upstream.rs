//! A cache for replicas to follow, which remembers every table that it has given out.

use fastrand::Rng;

use super::routers::POLICY;
use super::world::Content;
use crate::payload::{Dataset, Diff, Table};
use crate::rtr::cache::{Body, CacheSession, Offer, Reply};
use crate::rtr::router::Position;
use crate::rtr::{self, Serial, SessionIds, Version, blob};

/// Each run's serials count up from just above `first`.
pub struct Upstream {
    ids: SessionIds,
    first: Serial,
    content: Content,
    given: Vec<(Position, Table)>,
    /// Where those of its present run start.
    run: usize,
}

impl Upstream {
    pub fn new(first: Serial, random: &mut Rng) -> Upstream {
        let ids = SessionIds::random(random);
        let mut upstream =
            Upstream { ids, first, content: Content::default(), given: vec![], run: 0 };
        upstream.restart(true, random);
        upstream
    }

    pub fn restart(&mut self, keeps_id: bool, random: &mut Rng) {
        if !keeps_id {
            self.ids = SessionIds::random(random);
        }
        self.run = self.given.len();
        self.publish(Serial(self.first.0.wrapping_add(random.u32(..3))), random);
    }

    pub fn update(&mut self, random: &mut Rng) {
        self.publish(self.serial().next(), random);
    }

    fn publish(&mut self, serial: Serial, random: &mut Rng) {
        self.content = self.content.next(2, 0, 1000, random);
        while self.content.items.is_empty() {
            self.content = self.content.next(2, 0, 1000, random);
        }
        let session = self.ids.fixed(Version::V2, rtr::Content::ALL);
        let table = Dataset::into_table([self.content.dataset()]);
        self.given.push((Position { version: Version::V2, session, serial }, table));
    }

    pub fn newest(&self) -> (Position, &Table) {
        self.given.last().map(|(position, table)| (*position, table)).unwrap()
    }

    pub fn has_given(&self, position: Position, table: &Table) -> bool {
        self.given.iter().any(|(own, given)| (*own, given) == (position, table))
    }

    pub fn delta(&self, from: Position) -> Option<Diff> {
        let (_, old) = self.given[self.run..].iter().find(|(own, _)| *own == from)?;
        Some(old.diff(self.newest().1))
    }

    pub fn answer(&self, connection: &mut CacheSession, query: &[u8]) -> Option<Vec<u8>> {
        let (position, table) = self.newest();
        match connection.receive(query, &POLICY, Some(self))?.1 {
            Reply::Data { version, head, body, tail, .. } => {
                let diff = match body {
                    Body::Full => Table::default().diff(table),
                    Body::Since(serial) => self.delta(Position { serial, ..position })?,
                    Body::Unchanged => Diff::default(),
                };
                Some([head, blob::encode(&diff, version), tail].concat())
            }
            Reply::CacheReset(pdu) => Some(pdu),
            other => panic!("{other:?}"),
        }
    }
}

impl Offer for Upstream {
    fn session_ids(&self) -> &SessionIds {
        &self.ids
    }

    fn serial(&self) -> Serial {
        self.newest().0.serial
    }

    fn has_table(&self) -> bool {
        true
    }

    fn has_delta(&self, serial: Serial) -> bool {
        self.delta(Position { serial, ..self.newest().0 }).is_some()
    }
}
