//! A daemon in memory: the machine, and a journal in the real format.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::oracle::{Reading, Time};
use super::world::{EXPIRE, is_upstream};
use crate::payload::{Moment, Now, Packed, Timestamp};
use crate::rtr::router::Position;
use crate::rtr::{Serial, SessionId, Version};
use crate::store::journal;
use crate::view::{Data, Lease, Machine, Origin, Provenance, SourceId, State};

pub fn now(time: Time) -> Now {
    Now { wall: Timestamp(time.wall), uptime: Duration::from_secs(time.real.into()) }
}

/// The states that have been written since the last checkpoint. They become bytes only when read.
#[derive(Clone, Default)]
pub struct Disk(Vec<(State, BTreeMap<SourceId, Packed>)>);

impl Disk {
    pub fn write(&mut self, state: &State, changes: BTreeMap<SourceId, Packed>, random: &mut Rng) {
        if self.0.last().is_some_and(|(last, _)| last == state) {
            return;
        }
        if random.u8(..4) == 0 {
            self.0.clear();
        }
        self.0.push((state.clone(), changes));
    }

    /// Starts a machine from the journal, which may end in a part of an entry.
    pub fn boot(&mut self, time: Time, random: &mut Rng) -> Machine {
        let mut bytes = journal::HEADER.to_vec();
        let mut previous = &State::default();
        for (state, changes) in &self.0 {
            journal::encode(previous, state, changes).unwrap().write(&mut bytes).unwrap();
            previous = state;
        }
        if random.u8(..4) == 0 && !self.0.is_empty() {
            let whole = bytes.len();
            journal::encode(previous, &State::default(), &BTreeMap::new())
                .unwrap()
                .write(&mut bytes)
                .unwrap();
            bytes.truncate(random.usize(whole..bytes.len()));
        }
        let state = match self.0.is_empty() {
            true => State::default(),
            false => journal::read(&bytes[..], bytes.len() as u64, now(time)).unwrap().state,
        };
        self.0 = vec![(state.clone(), BTreeMap::new())];
        Machine::new(state, Provenance::Journal, now(time), random.fork())
    }
}

/// What a source's worker reports. Like the real one, that of a cache changes `last` by a delta.
pub fn data(place: usize, reading: &Reading, last: Option<&Data>, time: Time) -> Data {
    let content = &reading.content;
    let revision = content.revision.to_string();
    let origin = Origin { from: place.to_string(), date: content.date.map(Timestamp), revision };
    let mut data = Data::new(content.dataset(), origin, now(time));
    if is_upstream(place) {
        let position = Position { version: Version::V2, session: SessionId(1), serial: Serial(1) };
        let max_version = Some(Version::V2);
        data.metadata.lease =
            Some(Lease { position, max_version, expire: EXPIRE, is_flushed: false, reused: None });
        data.metadata.received = Moment::of(now(time));
        if let Some(last) = last {
            let diff = last.records.to_table().diff(&data.records.to_table());
            data.records = last.records.with_diff(&diff);
        }
    }
    data
}
