//! The wire format.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{ErrorCode, Serial, SessionId, Timers, Version};
use crate::payload::{Asn, Aspa, Invalid, Record, RouterKey, Ski, Vrp};

pub const HEADER_LEN: usize = 8;
/// Version 2's limit, applied to all versions.
pub const MAX_LEN: usize = 65_535;
pub const IPV4_LEN: usize = 20;
pub const IPV6_LEN: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    SerialNotify = 0,
    SerialQuery = 1,
    ResetQuery = 2,
    CacheResponse = 3,
    Ipv4Prefix = 4,
    Ipv6Prefix = 6,
    EndOfData = 7,
    CacheReset = 8,
    RouterKey = 9,
    ErrorReport = 10,
    Aspa = 11,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Withdraw = 0,
    Announce = 1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pdu {
    SerialNotify(SessionId, Serial),
    SerialQuery(SessionId, Serial),
    ResetQuery,
    CacheResponse(SessionId),
    /// Never the withdrawal of an ASPA, which names only the customer.
    Payload(Action, Record),
    AspaWithdrawal(Asn),
    /// Version 0 has no timers.
    EndOfData(SessionId, Serial, Option<Timers>),
    CacheReset,
    ErrorReport {
        code: ErrorCode,
        cause: Vec<u8>,
        text: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("PDU type {0} is unknown in this version")]
    Kind(u8),
    #[error("a PDU of type {kind} cannot be {len} bytes long")]
    Length { kind: u8, len: usize },
    #[error("an ASPA's providers are missing, out of order, or hold AS0 beside others")]
    Providers,
    #[error("{0}")]
    Record(#[from] Invalid),
}

impl Malformed {
    pub fn code(&self) -> ErrorCode {
        match self {
            Malformed::Kind(_) => ErrorCode::UNSUPPORTED_PDU,
            Malformed::Providers => ErrorCode::ASPA_PROVIDERS,
            Malformed::Length { .. } | Malformed::Record(_) => ErrorCode::CORRUPT_DATA,
        }
    }
}

/// The first eight bytes of a PDU, unchecked.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub version: u8,
    pub kind: u8,
    pub field: u16,
    pub len: usize,
}

impl Header {
    #[inline]
    pub fn read(input: &[u8]) -> Option<Header> {
        let &[version, kind, a, b, ref len @ ..] = input.first_chunk::<HEADER_LEN>()?;
        Some(Header {
            version,
            kind,
            field: u16::from_be_bytes([a, b]),
            len: u32::from_be_bytes(*len) as usize,
        })
    }

    pub fn is_error_report(&self) -> bool {
        self.kind == Kind::ErrorReport as u8
    }

    /// Checks the length against the type, so that no length is waited for on trust.
    #[inline]
    pub fn check(&self, version: Version) -> Result<Kind, Malformed> {
        let len = self.len;
        let (kind, fits) = match self.kind {
            0 => (Kind::SerialNotify, len == 12),
            1 => (Kind::SerialQuery, len == 12),
            2 => (Kind::ResetQuery, len == 8),
            3 => (Kind::CacheResponse, len == 8),
            4 => (Kind::Ipv4Prefix, len == IPV4_LEN),
            6 => (Kind::Ipv6Prefix, len == IPV6_LEN),
            7 => (Kind::EndOfData, len == if version == Version::V0 { 12 } else { 24 }),
            8 => (Kind::CacheReset, len == 8),
            9 if version >= Version::V1 => (Kind::RouterKey, (32..=MAX_LEN).contains(&len)),
            10 => (Kind::ErrorReport, (16..=MAX_LEN).contains(&len)),
            11 if version >= Version::V2 => {
                (Kind::Aspa, (12..=MAX_LEN).contains(&len) && len.is_multiple_of(4))
            }
            other => return Err(Malformed::Kind(other)),
        };
        if fits { Ok(kind) } else { Err(Malformed::Length { kind: self.kind, len }) }
    }
}

impl Pdu {
    /// Reads the first PDU and its length, or nothing while it is incomplete. The caller checks the
    /// version byte.
    pub fn decode(version: Version, input: &[u8]) -> Result<Option<(Pdu, usize)>, Malformed> {
        let Some(header) = Header::read(input) else { return Ok(None) };
        let kind = header.check(version)?;
        let Some(bytes) = input.get(..header.len) else { return Ok(None) };
        let session = SessionId(header.field);
        let pdu = match kind {
            Kind::SerialNotify => Pdu::SerialNotify(session, Serial(word(bytes, 8))),
            Kind::SerialQuery => Pdu::SerialQuery(session, Serial(word(bytes, 8))),
            Kind::ResetQuery => Pdu::ResetQuery,
            Kind::CacheResponse => Pdu::CacheResponse(session),
            Kind::CacheReset => Pdu::CacheReset,
            Kind::Ipv4Prefix | Kind::Ipv6Prefix => {
                let (action, vrp) = decode_vrp(bytes)?;
                Pdu::Payload(action, Record::Vrp(vrp))
            }
            Kind::EndOfData => {
                let timers = (version > Version::V0).then(|| Timers {
                    refresh: word(bytes, 12),
                    retry: word(bytes, 16),
                    expire: word(bytes, 20),
                });
                Pdu::EndOfData(session, Serial(word(bytes, 8)), timers)
            }
            Kind::RouterKey => {
                let key = RouterKey::new(
                    Asn(word(bytes, 28)),
                    Ski::try_from(&bytes[8..28])?,
                    &bytes[32..],
                )?;
                Pdu::Payload(action(bytes[2]), Record::Key(key))
            }
            Kind::Aspa => decode_aspa(bytes)?,
            Kind::ErrorReport => {
                let bad = Malformed::Length { kind: header.kind, len: header.len };
                decode_error(ErrorCode(header.field), &bytes[HEADER_LEN..]).ok_or(bad)?
            }
        };
        Ok(Some((pdu, header.len)))
    }

    pub fn encode(&self, version: Version, out: &mut Vec<u8>) {
        let mut fixed = |kind, session: u16, words: &[u32]| {
            out.extend(header(version, kind, session, HEADER_LEN + 4 * words.len()));
            out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        };
        match self {
            Pdu::SerialNotify(session, serial) => fixed(Kind::SerialNotify, session.0, &[serial.0]),
            Pdu::SerialQuery(session, serial) => fixed(Kind::SerialQuery, session.0, &[serial.0]),
            Pdu::ResetQuery => fixed(Kind::ResetQuery, 0, &[]),
            Pdu::CacheResponse(session) => fixed(Kind::CacheResponse, session.0, &[]),
            Pdu::CacheReset => fixed(Kind::CacheReset, 0, &[]),
            Pdu::EndOfData(session, serial, None) => fixed(Kind::EndOfData, session.0, &[serial.0]),
            Pdu::EndOfData(session, serial, Some(Timers { refresh, retry, expire })) => {
                fixed(Kind::EndOfData, session.0, &[serial.0, *refresh, *retry, *expire])
            }
            Pdu::AspaWithdrawal(customer) => fixed(Kind::Aspa, 0, &[customer.0]),
            Pdu::Payload(action, Record::Vrp(vrp)) => encode_vrp(version, *action, vrp, out),
            Pdu::Payload(action, Record::Key(key)) => {
                out.extend(header(
                    version,
                    Kind::RouterKey,
                    (*action as u16) << 8,
                    32 + key.spki.len(),
                ));
                out.extend(key.ski.0);
                out.extend(key.asn.0.to_be_bytes());
                out.extend(key.spki);
            }
            Pdu::Payload(action, Record::Aspa(aspa)) => {
                let asns = [aspa.customer()].into_iter().chain(aspa.providers().iter().copied());
                fixed(Kind::Aspa, (*action as u16) << 8, &asns.map(|asn| asn.0).collect::<Vec<_>>())
            }
            Pdu::ErrorReport { code, cause, text } => {
                out.extend(header(
                    version,
                    Kind::ErrorReport,
                    code.0,
                    16 + cause.len() + text.len(),
                ));
                for part in [cause, text.as_bytes()] {
                    out.extend((part.len() as u32).to_be_bytes());
                    out.extend(part);
                }
            }
        }
    }

    pub fn to_bytes(&self, version: Version) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(version, &mut out);
        out
    }
}

// Left to itself the compiler passes each VRP through memory, which doubles the time of a whole
// table.
#[inline(always)]
pub fn encode_vrp(version: Version, action: Action, vrp: &Vrp, out: &mut Vec<u8>) {
    #[inline]
    fn pdu<const LEN: usize>(header: [u8; 8], action: Action, vrp: &Vrp, addr: &[u8]) -> [u8; LEN] {
        let mut pdu = [0; LEN];
        pdu[..8].copy_from_slice(&header);
        pdu[8..12].copy_from_slice(&[
            action as u8,
            vrp.prefix_len(),
            vrp.max_len(),
            vrp.is_irr().into(),
        ]);
        pdu[12..LEN - 4].copy_from_slice(addr);
        pdu[LEN - 4..].copy_from_slice(&vrp.asn().0.to_be_bytes());
        pdu
    }
    match vrp.addr() {
        IpAddr::V4(addr) => {
            let header = header(version, Kind::Ipv4Prefix, 0, IPV4_LEN);
            out.extend_from_slice(&pdu::<IPV4_LEN>(header, action, vrp, &addr.octets()))
        }
        IpAddr::V6(addr) => {
            let header = header(version, Kind::Ipv6Prefix, 0, IPV6_LEN);
            out.extend_from_slice(&pdu::<IPV6_LEN>(header, action, vrp, &addr.octets()))
        }
    }
}

/// Reads exactly one prefix PDU, of either family.
#[inline(always)]
pub fn decode_vrp(bytes: &[u8]) -> Result<(Action, Vrp), Invalid> {
    let (head, rest) = bytes.split_first_chunk::<12>().ok_or(Invalid::Prefix)?;
    let (addr, asn) = rest.split_last_chunk::<4>().ok_or(Invalid::Prefix)?;
    let addr = match <[u8; 4]>::try_from(addr) {
        Ok(octets) => IpAddr::from(octets),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(addr).map_err(|_| Invalid::Prefix)?),
    };
    let prefix = IpNet::new(addr, head[9]).map_err(|_| Invalid::Prefix)?;
    Ok((
        action(head[8]),
        Vrp::new(prefix, Some(head[10]), Asn(u32::from_be_bytes(*asn)))?.marked_irr(head[11] == 1),
    ))
}

fn decode_aspa(bytes: &[u8]) -> Result<Pdu, Malformed> {
    let customer = Asn(word(bytes, 8));
    let providers: Vec<_> = (12..bytes.len()).step_by(4).map(|at| Asn(word(bytes, at))).collect();
    match action(bytes[2]) {
        Action::Withdraw if providers.is_empty() => Ok(Pdu::AspaWithdrawal(customer)),
        Action::Withdraw => Err(Malformed::Providers),
        Action::Announce => match Aspa::new(customer, providers.clone()) {
            Ok(aspa) if aspa.providers() == providers => {
                Ok(Pdu::Payload(Action::Announce, Record::Aspa(aspa)))
            }
            _ => Err(Malformed::Providers),
        },
    }
}

fn decode_error(code: ErrorCode, body: &[u8]) -> Option<Pdu> {
    fn counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let (len, rest) = bytes.split_first_chunk()?;
        rest.split_at_checked(u32::from_be_bytes(*len) as usize)
    }
    let (cause, rest) = counted(body)?;
    let (text, rest) = counted(rest)?;
    // rtrlib counts the NUL that ends its C string.
    let text = String::from_utf8_lossy(text).trim_end_matches('\0').to_owned();
    rest.is_empty().then(|| Pdu::ErrorReport { code, cause: cause.to_vec(), text })
}

#[inline]
fn header(version: Version, kind: Kind, field: u16, len: usize) -> [u8; HEADER_LEN] {
    ((version as u64) << 56 | (kind as u64) << 48 | u64::from(field) << 32 | len as u64)
        .to_be_bytes()
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

#[inline]
fn action(flags: u8) -> Action {
    if flags & 1 == 1 { Action::Announce } else { Action::Withdraw }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{asn, aspa, key, seeded, vrp};

    fn pdu() -> impl Strategy<Value = Pdu> {
        let state = || (any::<u16>().prop_map(SessionId), any::<u32>().prop_map(Serial));
        let action = || any::<u8>().prop_map(action);
        prop_oneof![
            Just(Pdu::ResetQuery),
            Just(Pdu::CacheReset),
            state().prop_map(|(session, serial)| Pdu::SerialNotify(session, serial)),
            state().prop_map(|(session, serial)| Pdu::SerialQuery(session, serial)),
            state().prop_map(|(session, _)| Pdu::CacheResponse(session)),
            (state(), any::<[u32; 3]>()).prop_map(
                |((session, serial), [refresh, retry, expire])| {
                    Pdu::EndOfData(session, serial, Some(Timers { refresh, retry, expire }))
                }
            ),
            (action(), vrp()).prop_map(|(action, vrp)| Pdu::Payload(action, Record::Vrp(vrp))),
            (action(), key()).prop_map(|(action, key)| Pdu::Payload(action, Record::Key(key))),
            aspa().prop_map(|aspa| Pdu::Payload(Action::Announce, Record::Aspa(aspa))),
            asn().prop_map(Pdu::AspaWithdrawal),
            (any::<u16>(), vec(any::<u8>(), 0..40), "\\PC*").prop_map(|(code, cause, text)| {
                Pdu::ErrorReport { code: ErrorCode(code), cause, text }
            }),
        ]
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_pdu_survives_the_round_trip_and_no_part_of_it_decodes(pdu in pdu()) {
            let bytes = pdu.to_bytes(Version::V2);
            for cut in 0..bytes.len() {
                prop_assert_eq!(Pdu::decode(Version::V2, &bytes[..cut]), Ok(None));
            }
            prop_assert_eq!(Pdu::decode(Version::V2, &bytes), Ok(Some((pdu, bytes.len()))));
        }
    }

    #[test]
    fn a_prefix_is_laid_out_as_in_rfc_8210() {
        let vrp = Vrp::new("192.0.2.0/24".parse().unwrap(), Some(25), Asn(64496)).unwrap();
        let bytes = Pdu::Payload(Action::Announce, Record::Vrp(vrp)).to_bytes(Version::V1);
        assert_eq!(bytes, [1, 4, 0, 0, 0, 0, 0, 20, 1, 24, 25, 0, 192, 0, 2, 0, 0, 0, 0xfb, 0xf0]);
    }

    #[test]
    fn a_huge_length_is_refused_from_the_header_alone() {
        let refusal = Pdu::decode(Version::V1, &[1, 10, 0, 0, 0xff, 0xff, 0xff, 0xff]).unwrap_err();
        assert_eq!(refusal.code(), ErrorCode::CORRUPT_DATA);
    }
}
