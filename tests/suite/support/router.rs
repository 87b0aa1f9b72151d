//! A model router that panics at the first thing a cache must not do.

use std::collections::VecDeque;
use std::io::{BufReader, Read, Write};

use super::export::{Record, Table};
use super::pdu::{self, Pdu};

/// One response, in the order it came. A withdrawn ASPA has no providers.
#[derive(Debug, Default, PartialEq)]
pub struct Update {
    pub announced: Vec<Record>,
    pub withdrawn: Vec<Record>,
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Data(Update),
    CacheReset,
    Error(u16),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Query {
    Reset,
    Serial,
}

/// What a router keeps from one connection to the next.
#[derive(Clone, Default)]
pub struct State {
    pub version: u8,
    pub session: u16,
    pub serial: u32,
    pub timers: Option<[u32; 3]>,
    pub table: Table,
}

pub struct Router<S> {
    pub state: State,
    stream: BufReader<S>,
    /// Whether this connection has had a Cache Response.
    established: bool,
    notifies: VecDeque<u32>,
}

impl<S: Read + Write> Router<S> {
    pub fn new(stream: S, version: u8) -> Self {
        Self::resume(stream, State { version, ..State::default() })
    }

    pub fn resume(stream: S, state: State) -> Self {
        Self {
            state,
            stream: BufReader::new(stream),
            established: false,
            notifies: VecDeque::new(),
        }
    }

    pub fn stream(&mut self) -> &mut S {
        self.stream.get_mut()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.stream()
            .write_all(bytes)
            .and_then(|()| self.stream().flush())
            .expect("sending to the cache");
    }

    /// The next PDU, which must be of this router's version; `None` once the cache has closed.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Pdu> {
        let (version, pdu) = pdu::read(&mut self.stream)?;
        assert_eq!(version, self.state.version, "the version of {pdu:?}");
        Some(pdu)
    }

    /// Sends a query without waiting for the answer.
    pub fn ask(&mut self, query: Query) {
        let State { version, session, serial, .. } = self.state;
        self.send(&match query {
            Query::Reset => pdu::reset_query(version),
            Query::Serial => pdu::serial_query(version, session, serial),
        });
    }

    /// Reads and applies the answer to a query sent before.
    #[track_caller]
    pub fn answer(&mut self, query: Query) -> Answer {
        loop {
            match self.receive().expect("the cache closed instead of answering") {
                Pdu::Notify { session, serial } => self.note(session, serial),
                Pdu::CacheResponse { session } => {
                    return Answer::Data(self.response(query, session));
                }
                Pdu::CacheReset if query == Query::Serial => return Answer::CacheReset,
                Pdu::Error { code, .. } => return Answer::Error(code),
                other => panic!("{other:?} in answer to a {query:?} Query"),
            }
        }
    }

    #[track_caller]
    pub fn query(&mut self, query: Query) -> Answer {
        self.ask(query);
        self.answer(query)
    }

    /// A Reset Query that must bring the table.
    #[track_caller]
    pub fn load(&mut self) -> &Table {
        let answer = self.query(Query::Reset);
        assert!(matches!(answer, Answer::Data(_)), "{answer:?} instead of the table");
        &self.state.table
    }

    /// A Serial Query that must bring a delta.
    #[track_caller]
    pub fn sync(&mut self) -> Update {
        match self.query(Query::Serial) {
            Answer::Data(update) => update,
            other => panic!("{other:?} instead of a delta"),
        }
    }

    /// The serial of the oldest Serial Notify not yet taken, waiting for one if need be.
    #[track_caller]
    pub fn notified(&mut self) -> u32 {
        if self.notifies.is_empty() {
            match self.receive() {
                Some(Pdu::Notify { session, serial }) => self.note(session, serial),
                other => panic!("{other:?} instead of a Serial Notify"),
            }
        }
        self.notifies.pop_front().unwrap()
    }

    fn note(&mut self, session: u16, serial: u32) {
        assert!(!self.established || session == self.state.session, "a Notify for another session");
        self.notifies.push_back(serial);
    }

    fn response(&mut self, query: Query, session: u16) -> Update {
        match query {
            Query::Reset => self.state.table.clear(),
            Query::Serial => assert_eq!(session, self.state.session, "a delta for another session"),
        }
        let mut update = Update::default();
        let mut previous = Vec::new();
        loop {
            match self.receive().expect("the cache closed inside a response") {
                Pdu::Payload { announce, record } => {
                    let rank = rank(announce, &record);
                    assert!(previous < rank, "{record:?} is repeated or out of order");
                    previous = rank;
                    if announce {
                        self.announce(record.clone());
                        update.announced.push(record);
                    } else {
                        self.withdraw(&record);
                        update.withdrawn.push(record);
                    }
                }
                Pdu::EndOfData { session: closing, serial, timers } => {
                    assert_eq!(closing, session, "the session ID of End of Data");
                    if query == Query::Serial {
                        let step = serial.wrapping_sub(self.state.serial);
                        assert!(step < 1 << 31, "the serial went back");
                        assert!(
                            step > 0 || update == Update::default(),
                            "one serial names two tables"
                        );
                    }
                    check_minimal(&update);
                    self.state.session = session;
                    self.state.serial = serial;
                    self.state.timers = timers;
                    self.established = true;
                    return update;
                }
                other => panic!("{other:?} inside a response"),
            }
        }
    }

    fn announce(&mut self, record: Record) {
        assert!(!self.state.table.contains(&record), "duplicate announcement of {record:?}");
        if let Some(replaced) = self.held_aspa(&record) {
            self.state.table.remove(&replaced);
        }
        self.state.table.insert(record);
    }

    fn withdraw(&mut self, record: &Record) {
        let held = self.held_aspa(record);
        assert!(
            self.state.table.remove(held.as_ref().unwrap_or(record)),
            "withdrawal of unknown {record:?}"
        );
    }

    fn held_aspa(&self, record: &Record) -> Option<Record> {
        let first = withdrawal_of_aspa(record)?;
        let held = self.state.table.range(&first..).next()?;
        (withdrawal_of_aspa(held)? == first).then(|| held.clone())
    }
}

fn withdrawal_of_aspa(record: &Record) -> Option<Record> {
    let &Record::Aspa { customer, .. } = record else { return None };
    Some(Record::Aspa { customer, providers: Vec::new() })
}

fn check_minimal(update: &Update) {
    let withdrawn: Table = update.withdrawn.iter().cloned().collect();
    for record in &update.announced {
        let undone = withdrawn.contains(withdrawal_of_aspa(record).as_ref().unwrap_or(record));
        assert!(!undone, "{record:?} is both announced and withdrawn");
    }
}

/// Bytes that ascend through a response ordered by draft-ietf-sidrops-8210bis, section 11.2.
fn rank(announce: bool, record: &Record) -> Vec<u8> {
    let (kind, key) = match record {
        Record::Vrp { address, length, max_length, asn } => {
            let (kind, address) = match address {
                std::net::IpAddr::V4(address) => (4, u128::from(address.to_bits())),
                std::net::IpAddr::V6(address) => (6, address.to_bits()),
            };
            let mut key =
                [&address.to_be_bytes()[..], &[*max_length, *length], &asn.to_be_bytes()].concat();
            if announce {
                key.iter_mut().for_each(|byte| *byte = !*byte);
            }
            (kind, key)
        }
        Record::Key { ski, spki, asn } => {
            (9, [&ski[..], &spki.len().to_be_bytes(), spki, &asn.to_be_bytes()].concat())
        }
        Record::Aspa { customer, .. } => (11, customer.to_be_bytes().to_vec()),
    };
    [&[kind, u8::from(!announce)][..], &key].concat()
}
