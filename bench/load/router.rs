//! The router's side of RFC 8210, without I/O. It shares no code with the cache that it checks.

use crate::content::Content;
use anyhow::{Result, bail, ensure};
use std::time::Instant;

/// The highest version that every peer speaks alike.
pub const VERSION: u8 = 1;
const HEADER: usize = 8;
const MAX_PDU: usize = 65_535;

pub mod kind {
    pub const SERIAL_NOTIFY: u8 = 0;
    pub const SERIAL_QUERY: u8 = 1;
    pub const RESET_QUERY: u8 = 2;
    pub const CACHE_RESPONSE: u8 = 3;
    pub const IPV4_PREFIX: u8 = 4;
    pub const IPV6_PREFIX: u8 = 6;
    pub const END_OF_DATA: u8 = 7;
    pub const CACHE_RESET: u8 = 8;
    pub const ROUTER_KEY: u8 = 9;
    pub const ERROR_REPORT: u8 = 10;
}

#[derive(Debug, thiserror::Error)]
#[error("the cache has no data yet")]
pub struct NoData;

#[derive(Debug, thiserror::Error)]
#[error("the cache does not know the router's session")]
pub struct OtherSession;

/// A session ID and a serial, as they were on the wire.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Position {
    session: [u8; 2],
    serial: [u8; 4],
}

impl Position {
    pub fn serial_query(self) -> Vec<u8> {
        [&[VERSION, kind::SERIAL_QUERY][..], &self.session, &[0, 0, 0, 12], &self.serial].concat()
    }

    pub fn serial(self) -> u32 {
        u32::from_be_bytes(self.serial)
    }

    fn of(pdu: &[u8]) -> Self {
        Self { session: [pdu[2], pdu[3]], serial: [pdu[8], pdu[9], pdu[10], pdu[11]] }
    }
}

#[derive(Clone, Copy)]
pub struct Held {
    pub position: Position,
    pub content: Content,
}

#[derive(Clone, Copy)]
pub struct Answer {
    pub held: Held,
    pub is_full: bool,
    pub asked: Instant,
    pub first_byte: Instant,
    pub ended: Instant,
}

#[derive(Clone, Copy)]
enum Phase {
    Idle,
    Asked(Instant),
    Receiving { asked: Instant, first_byte: Instant },
}

pub struct Router {
    held: Option<Held>,
    incoming: Content,
    phase: Phase,
    must_ask: bool,
    /// The start of a PDU that the last read cut.
    partial: Vec<u8>,
}

impl Router {
    /// A router that holds a table starts with a Serial Query, any other with a Reset Query.
    pub fn new(held: Option<Held>) -> Self {
        Self {
            held,
            incoming: Content::default(),
            phase: Phase::Idle,
            must_ask: true,
            partial: Vec::new(),
        }
    }

    pub fn ask_again(&mut self, held: Option<Held>) {
        self.held = held;
        self.must_ask = true;
    }

    pub fn held(&self) -> Option<Held> {
        self.held
    }

    pub fn is_loading(&self) -> bool {
        self.held.is_none()
    }

    /// The query to send now, if one is due.
    pub fn query(&mut self) -> Option<Vec<u8>> {
        if !self.must_ask || !matches!(self.phase, Phase::Idle) {
            return None;
        }
        self.must_ask = false;
        self.phase = Phase::Asked(Instant::now());
        self.incoming = self.held.map(|held| held.content).unwrap_or_default();
        Some(match self.held {
            None => vec![VERSION, kind::RESET_QUERY, 0, 0, 0, 0, 0, 8],
            Some(held) => held.position.serial_query(),
        })
    }

    /// Returns the answer that these bytes complete, if any.
    pub fn receive(&mut self, mut bytes: &[u8]) -> Result<Option<Answer>> {
        let mut answer = None;
        while !self.partial.is_empty() && !bytes.is_empty() {
            let wanted = length(&self.partial)?;
            let (head, rest) = bytes.split_at(bytes.len().min(wanted - self.partial.len()));
            self.partial.extend_from_slice(head);
            bytes = rest;
            if self.partial.len() == length(&self.partial)? {
                let pdu = std::mem::take(&mut self.partial);
                self.handle(&pdu, &mut answer)?;
            }
        }
        while let Some((pdu, rest)) = bytes.split_at_checked(length(bytes)?) {
            self.handle(pdu, &mut answer)?;
            bytes = rest;
        }
        self.partial.extend_from_slice(bytes);
        Ok(answer)
    }

    #[inline(always)]
    fn handle(&mut self, pdu: &[u8], answer: &mut Option<Answer>) -> Result<()> {
        match (pdu[0], pdu[1], pdu.len(), &self.phase) {
            (VERSION, kind::IPV4_PREFIX, 20, Phase::Receiving { .. }) => self.incoming.apply(pdu),
            (VERSION, kind::IPV6_PREFIX, 32, Phase::Receiving { .. }) => self.incoming.apply(pdu),
            _ => *answer = self.handle_rare(pdu)?.or(*answer),
        }
        Ok(())
    }

    #[cold]
    fn handle_rare(&mut self, pdu: &[u8]) -> Result<Option<Answer>> {
        match (pdu[0], pdu[1], pdu.len(), self.phase) {
            (VERSION, kind::CACHE_RESPONSE, 8, Phase::Asked(asked)) => {
                ensure!(
                    self.held.is_none_or(|held| held.position.session == pdu[2..4]),
                    OtherSession
                );
                self.phase = Phase::Receiving { asked, first_byte: Instant::now() };
            }
            (VERSION, kind::ROUTER_KEY, 32.., Phase::Receiving { .. }) => {}
            (VERSION, kind::END_OF_DATA, 24, Phase::Receiving { asked, first_byte }) => {
                let held = Held { position: Position::of(pdu), content: self.incoming };
                let is_full = self.held.replace(held).is_none();
                self.phase = Phase::Idle;
                return Ok(Some(Answer {
                    held,
                    is_full,
                    asked,
                    first_byte,
                    ended: Instant::now(),
                }));
            }
            (VERSION, kind::CACHE_RESET, 8, Phase::Asked(_)) if self.held.is_some() => {
                self.phase = Phase::Idle;
                self.ask_again(None);
            }
            // A Notify may come before the cache knows the version (section 5.2).
            (_, kind::SERIAL_NOTIFY, 12, _) => {
                self.must_ask |= self.held.is_some_and(|held| held.position != Position::of(pdu));
            }
            (_, kind::ERROR_REPORT, ..) => match u16::from_be_bytes([pdu[2], pdu[3]]) {
                0 if self.held.is_some() => bail!(OtherSession),
                2 => bail!(NoData),
                code => bail!("the cache sent an Error Report with code {code}"),
            },
            (version, kind, length, _) => {
                bail!("unexpected PDU of version {version}, type {kind} and length {length}")
            }
        }
        Ok(None)
    }
}

/// The length of the PDU that starts here, or of a header while that is incomplete.
#[inline(always)]
fn length(bytes: &[u8]) -> Result<usize> {
    let Some(&[_, _, _, _, a, b, c, d]) = bytes.first_chunk::<HEADER>() else { return Ok(HEADER) };
    let length = u32::from_be_bytes([a, b, c, d]) as usize;
    ensure!((HEADER..=MAX_PDU).contains(&length), "a PDU claims a length of {length}");
    Ok(length)
}
