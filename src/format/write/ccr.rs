//! The Canonical Cache Representation (draft-ietf-sidrops-rpki-ccr): equal records give equal
//! hashes, whichever validator writes them.

use aws_lc_rs::digest::{Digest, SHA256, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use itertools::Itertools;

use crate::payload::{Asn, Aspa, Dataset, RouterKey, Timestamp, Vrp};

pub const CCR_OID: [u8; 11] = [42, 134, 72, 134, 247, 13, 1, 9, 16, 1, 54];
pub const SHA256_OID: [u8; 9] = [96, 134, 72, 1, 101, 3, 4, 2, 1];
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const OID: u8 = 0x06;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const EXPLICIT: u8 = 0xa0;

/// The three states that are made of records.
pub struct Ccr([State; 3]);

/// One aspect of a cache.
struct State {
    name: &'static str,
    /// Of its field.
    number: u8,
    list: Vec<u8>,
    hash: Digest,
}

impl State {
    fn new(name: &'static str, number: u8, list: Vec<u8>) -> State {
        State { name, number, hash: digest(&SHA256, &list), list }
    }
}

impl Ccr {
    pub fn of(data: &Dataset) -> Ccr {
        let (mut vrps, mut keys, aspas) = Dataset::into_table([data.clone()]).into_parts();
        // RFC 9582 section 4.3.3.
        vrps.sort_by_key(|vrp| (vrp.asn(), vrp.addr(), vrp.prefix_len(), vrp.max_len()));
        keys.sort_by_key(|key| (key.asn, key.ski));
        Ccr([
            State::new(
                "ROA payload",
                2,
                sequence(vrps.chunk_by(|a, b| a.asn() == b.asn()).map(roa_set)),
            ),
            State::new("ASPA payload", 3, sequence(aspas.iter().map(aspa_set))),
            State::new(
                "router key",
                5,
                sequence(keys.chunk_by(|a, b| a.asn == b.asn).map(key_set)),
            ),
        ])
    }

    /// In Base64, as rpki-client shows them.
    pub fn hashes(&self) -> impl Iterator<Item = (&'static str, String)> {
        self.0.iter().map(|state| (state.name, BASE64_STANDARD.encode(state.hash)))
    }

    pub fn encode(self, produced: Timestamp) -> Vec<u8> {
        let time = produced.to_string().replace(['-', 'T', ':'], "");
        let head = [sequence([value(OID, &SHA256_OID)]), value(GENERALIZED_TIME, time.as_bytes())];
        let states = self.0.map(|State { number, list, hash, .. }| {
            value(EXPLICIT | number, &sequence([list, value(OCTET_STRING, hash.as_ref())]))
        });
        let content = sequence(head.into_iter().chain(states));
        sequence([value(OID, &CCR_OID), value(EXPLICIT, &content)])
    }
}

/// They have one origin.
fn roa_set(vrps: &[Vrp]) -> Vec<u8> {
    let families = vrps.chunk_by(|a, b| a.is_ipv6() == b.is_ipv6()).map(|family| {
        let identifier = [0, 1 + u8::from(family[0].is_ipv6())];
        sequence([value(OCTET_STRING, &identifier), sequence(family.iter().map(roa_address))])
    });
    sequence([asn(vrps[0].asn()), sequence(families)])
}

fn roa_address(vrp: &Vrp) -> Vec<u8> {
    let octets = vrp.prefix_len().div_ceil(8);
    let unused = 8 * octets - vrp.prefix_len();
    let bits = [&[unused], &vrp.address_bits().to_be_bytes()[..octets.into()]].concat();
    let max_len = (vrp.max_len() != vrp.prefix_len()).then(|| integer(vrp.max_len().into()));
    sequence([value(BIT_STRING, &bits)].into_iter().chain(max_len))
}

fn aspa_set(aspa: &Aspa) -> Vec<u8> {
    sequence([asn(aspa.customer()), sequence(aspa.providers().iter().copied().map(asn))])
}

/// They have one AS.
fn key_set(keys: &[RouterKey]) -> Vec<u8> {
    let key = |key: &RouterKey| sequence([value(OCTET_STRING, &key.ski.0), key.spki.into()]);
    sequence([asn(keys[0].asn), sequence(keys.iter().map(key))])
}

fn asn(asn: Asn) -> Vec<u8> {
    integer(asn.0.into())
}

fn integer(number: u64) -> Vec<u8> {
    let octets = (64 - number.leading_zeros() as usize) / 8 + 1;
    value(INTEGER, &number.to_be_bytes()[8 - octets..])
}

fn sequence(values: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    value(SEQUENCE, &values.into_iter().concat())
}

fn value(tag: u8, content: &[u8]) -> Vec<u8> {
    let len = (content.len() as u64).to_be_bytes();
    let len = &len[len.iter().position(|&octet| octet != 0).unwrap_or(7)..];
    match content.len() {
        ..0x80 => [&[tag], len, content].concat(),
        _ => [&[tag, 0x80 | len.len() as u8], len, content].concat(),
    }
}
