//! The wire format as a pedantic router sees it. Anything malformed panics.

use std::io::{ErrorKind, Read};
use std::net::IpAddr;

use super::export::Record;

pub const CORRUPT_DATA: u16 = 0;
pub const NO_DATA: u16 = 2;
pub const INVALID_REQUEST: u16 = 3;
pub const UNSUPPORTED_VERSION: u16 = 4;
pub const UNSUPPORTED_TYPE: u16 = 5;
pub const UNEXPECTED_VERSION: u16 = 8;
pub const CACHE_RESTART: u16 = 12;

#[derive(Debug, PartialEq)]
pub enum Pdu {
    Notify { session: u16, serial: u32 },
    CacheResponse { session: u16 },
    Payload { announce: bool, record: Record },
    EndOfData { session: u16, serial: u32, timers: Option<[u32; 3]> },
    CacheReset,
    Error { code: u16, cause: Vec<u8>, text: String },
}

pub fn encode(version: u8, kind: u8, field: u16, body: &[u8]) -> Vec<u8> {
    [&[version, kind][..], &field.to_be_bytes(), &(8 + body.len() as u32).to_be_bytes(), body]
        .concat()
}

pub fn reset_query(version: u8) -> Vec<u8> {
    encode(version, 2, 0, &[])
}

pub fn serial_query(version: u8, session: u16, serial: u32) -> Vec<u8> {
    encode(version, 1, session, &serial.to_be_bytes())
}

/// The next PDU and its version, or `None` if the cache closed the connection between two PDUs.
pub fn read(stream: &mut impl Read) -> Option<(u8, Pdu)> {
    let mut header = [0; 8];
    match stream.read_exact(&mut header[..1]) {
        Err(e) if matches!(e.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
            return None;
        }
        result => result.expect("waiting for a PDU"),
    }
    stream.read_exact(&mut header[1..]).expect("the rest of a header");
    let length = word(&header[4..]) as usize;
    assert!((8..=65_535).contains(&length), "bad length in {header:?}");
    let mut body = vec![0; length - 8];
    stream.read_exact(&mut body).expect("the rest of a PDU");
    Some((
        header[0],
        decode(header[0], header[1], u16::from_be_bytes([header[2], header[3]]), &body),
    ))
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(bytes[..4].try_into().unwrap())
}

fn decode(version: u8, kind: u8, field: u16, body: &[u8]) -> Pdu {
    match (version, kind, field, body.len()) {
        (0..=2, 0, session, 4) => Pdu::Notify { session, serial: word(body) },
        (0..=2, 3, session, 0) => Pdu::CacheResponse { session },
        (0..=2, 4, 0, 12) | (0..=2, 6, 0, 24) => prefix(body),
        (0, 7, session, 4) => Pdu::EndOfData { session, serial: word(body), timers: None },
        (1..=2, 7, session, 16) => {
            let timers @ [refresh, retry, expire] = [4, 8, 12].map(|at| word(&body[at..]));
            assert!(
                (1..=86_400).contains(&refresh) && (1..=7200).contains(&retry),
                "bad timers {timers:?}"
            );
            assert!(
                (600..=172_800).contains(&expire) && expire > refresh.max(retry),
                "bad timers {timers:?}"
            );
            Pdu::EndOfData { session, serial: word(body), timers: Some(timers) }
        }
        (0..=2, 8, 0, 0) => Pdu::CacheReset,
        (1..=2, 9, 0 | 0x100, 25..) => {
            let (ski, asn, spki) =
                (body[..20].try_into().unwrap(), word(&body[20..]), body[24..].to_vec());
            Pdu::Payload { announce: field != 0, record: Record::Key { ski, spki, asn } }
        }
        (0, 10, 0..=7, 8..) | (1, 10, 0..=8, 8..) | (2, 10, 0..=13, 8..) => {
            let (cause, rest) = body[4..].split_at(word(body) as usize);
            assert_eq!(word(rest) as usize, rest.len() - 4, "the text length of an Error Report");
            Pdu::Error {
                code: field,
                cause: cause.to_vec(),
                text: String::from_utf8(rest[4..].to_vec()).unwrap(),
            }
        }
        (2, 11, 0 | 0x100, length @ 4..) if length % 4 == 0 => aspa(field != 0, body),
        _ => panic!("malformed PDU: version {version}, type {kind}, field {field}, body {body:?}"),
    }
}

fn prefix(body: &[u8]) -> Pdu {
    let &[flags @ (0 | 1), length, max_length, 0, ref rest @ ..] = body else {
        panic!("bad prefix {body:?}")
    };
    let (address, asn) = rest.split_at(rest.len() - 4);
    let address = match <[u8; 4]>::try_from(address) {
        Ok(octets) => IpAddr::from(octets),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(address).unwrap()),
    };
    let network = ipnet::IpNet::new(address, length).expect("a prefix length");
    assert_eq!(network.network(), address, "host bits are set");
    assert!(
        (length..=network.max_prefix_len()).contains(&max_length),
        "bad max length in {body:?}"
    );
    Pdu::Payload {
        announce: flags == 1,
        record: Record::Vrp { address, length, max_length, asn: word(asn) },
    }
}

fn aspa(announce: bool, body: &[u8]) -> Pdu {
    let (customer, providers) = (word(body), body[4..].chunks(4).map(word).collect::<Vec<_>>());
    assert_eq!(
        announce,
        !providers.is_empty(),
        "AS{customer}: all announcements and no withdrawal have providers"
    );
    assert!(
        providers.is_sorted_by(|a, b| a < b),
        "AS{customer}: providers must ascend: {providers:?}"
    );
    assert!(providers.len() < 2 || providers[0] != 0, "AS{customer}: AS0 must stand alone");
    Pdu::Payload { announce, record: Record::Aspa { customer, providers } }
}
