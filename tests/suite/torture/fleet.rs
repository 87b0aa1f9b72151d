//! Routers that outlive broken connections, and the oracle that judges what they hold.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Cursor, ErrorKind, Read};

use crate::access::client::Duplex;
use crate::support::export::{Table, visible};
use crate::support::pdu::{self, CORRUPT_DATA, NO_DATA};
use crate::support::router::{Answer, Query, Router, State};

#[derive(Default)]
pub struct Oracle {
    offered: BTreeSet<(u8, u64)>,
    named: BTreeMap<(u8, u16, u32), u64>,
    pub checks: usize,
}

fn digest(table: &Table) -> u64 {
    let mut hasher = DefaultHasher::new();
    table.hash(&mut hasher);
    hasher.finish()
}

impl Oracle {
    pub fn offer(&mut self, table: &Table) {
        self.offered.extend((0..=2).map(|version| (version, digest(&visible(table, version)))));
    }

    /// For every End of Data.
    pub fn check(&mut self, State { version, session, serial, table, .. }: &State) {
        let held = digest(table);
        assert!(
            self.offered.contains(&(*version, held)),
            "serial {serial} is a table that was never offered"
        );
        let first = *self.named.entry((*version, *session, *serial)).or_insert(held);
        assert!(first == held, "session {session}, serial {serial} names two tables");
        self.checks += 1;
    }
}

pub struct Member {
    pub transport: &'static str,
    pub stream: Option<Box<dyn Duplex>>,
    pub state: State,
    pub full_loads: usize,
    next: Query,
}

impl Member {
    pub fn new(transport: &'static str, version: u8) -> Self {
        let state = State { version, ..State::default() };
        Member { transport, stream: None, state, full_loads: 0, next: Query::Reset }
    }

    /// Asks once, and says whether End of Data came. As in a router, only a whole response counts.
    pub fn poll(&mut self, oracle: &mut Oracle) -> bool {
        let Some(mut stream) = self.stream.take() else { return false };
        let State { version, session, serial, .. } = self.state;
        let query = match self.next {
            Query::Reset => pdu::reset_query(version),
            Query::Serial => pdu::serial_query(version, session, serial),
        };
        let asked = stream.write_all(&query).and_then(|()| stream.flush());
        let bytes = match asked.and_then(|()| read_answer(&mut stream)) {
            Ok(bytes) => bytes,
            Err(error) => {
                assert!(!is_timeout(&error), "no answer over {}", self.transport);
                return false;
            }
        };
        self.stream = Some(stream);
        let mut model = Router::resume(Cursor::new(bytes), self.state.clone());
        match model.answer(self.next) {
            Answer::Data(_) => {
                oracle.check(&model.state);
                self.full_loads += usize::from(self.next == Query::Reset);
                self.state = model.state;
                self.next = Query::Serial;
                return true;
            }
            Answer::CacheReset => self.next = Query::Reset,
            Answer::Error(NO_DATA) => {}
            // RFC 8210, section 5.1: the session ID has changed under a live connection.
            Answer::Error(CORRUPT_DATA) => (self.stream, self.next) = (None, Query::Reset),
            Answer::Error(code) => panic!("error {code} over {}", self.transport),
        }
        false
    }
}

pub fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}

/// All up to an End of Data, Cache Reset or Error Report.
pub fn read_answer(stream: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        let mut header = [0; 8];
        stream.read_exact(&mut header)?;
        let length = u32::from_be_bytes(header[4..].try_into().unwrap()) as usize;
        assert!((8..=65_535).contains(&length), "bad length in {header:?}");
        bytes.extend(header);
        let body = bytes.len();
        bytes.resize(body + length - 8, 0);
        stream.read_exact(&mut bytes[body..])?;
        if matches!(header[1], 7 | 8 | 10) {
            return Ok(bytes);
        }
    }
}

/// All that comes until the cache closes.
pub fn read_rest(stream: &mut impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    let error = stream.read_to_end(&mut bytes).err();
    assert!(!error.is_some_and(|error| is_timeout(&error)), "the connection is still open");
    bytes
}
