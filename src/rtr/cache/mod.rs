//! The cache's side of a session: queries and the time go in, replies come out.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::pdu::{HEADER_LEN, Header, Kind, Malformed, Pdu};
use super::router::Position;
use super::{Content, Dialect, ErrorCode, Serial, SessionId, SessionIds, Timers, Version};

#[cfg(test)]
mod tests;

/// The most of an offending PDU that is quoted back. Old BIRD drops a report of over 848 bytes.
const MAX_QUOTE: usize = 256;
/// Queries in too high a version that one connection may send.
const MAX_DOWNGRADES: u8 = 3;

/// What the operator has set for one router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub dialect: Dialect,
    pub min_version: Version,
    pub max_version: Version,
    /// Whether a query above `max_version` is answered in that version, rather than with error 4.
    pub answers_lower: bool,
    pub content: Content,
    pub timers: Timers,
    /// Without one, no Notify is sent.
    pub notify_interval: Option<Duration>,
}

impl Policy {
    /// The ID that comes with a full load.
    fn session_id(&self, version: Version, offer: &impl Offer) -> SessionId {
        match self.dialect {
            Dialect::Rfc => offer.session_ids().current(version, self.content),
            draft => draft.session(offer.session_ids().fixed(version, self.content)),
        }
    }

    fn refuse(&self, version: Version, code: ErrorCode, cause: &[u8], text: String) -> Reply {
        let code = self.dialect.code(code);
        Reply::Refuse {
            pdu: report(version, code, cause, &text),
            reason: format!("{code}: {text}"),
        }
    }
}

/// What the cache can answer from.
pub trait Offer {
    fn session_ids(&self) -> &SessionIds;
    fn serial(&self) -> Serial;
    /// False once all records are withdrawn for want of a usable source.
    fn has_table(&self) -> bool;
    fn has_delta(&self, from: Serial) -> bool;

    /// Whether routers are to be notified although they have just been.
    fn is_urgent(&self) -> bool {
        false
    }
}

/// The records between a Cache Response and its End of Data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Body {
    Full,
    Since(Serial),
    Unchanged,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Data {
        version: Version,
        head: Vec<u8>,
        body: Body,
        tail: Vec<u8>,
        serial: Serial,
    },
    CacheReset(Vec<u8>),
    NoData(Vec<u8>),
    /// The router asked for too high a version. Some ask again on the same connection.
    Downgrade {
        pdu: Vec<u8>,
        asked: u8,
    },
    /// Send the report, then close.
    Refuse {
        pdu: Vec<u8>,
        reason: String,
    },
    /// The router reported an error, which is never answered.
    Reported {
        reason: String,
        fatal: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notify {
    Nothing,
    Send(Vec<u8>),
    NotBefore(Instant),
}

/// One router's place in the protocol.
#[derive(Clone, Debug, Default)]
pub struct CacheSession {
    version: Option<Version>,
    downgrades: u8,
    /// The ID of the last Cache Response on this connection.
    session: Option<SessionId>,
    /// The [`SessionIds::block`] that it was of.
    block: Option<SessionId>,
    /// The newest state of the cache that the router has reason to know of.
    told: Option<(SessionId, Serial)>,
    /// After No Data Available, OpenBGPD asks for a delta on top of a table that it does not have.
    needs_full_load: bool,
    last_notify: Option<Instant>,
}

impl CacheSession {
    pub fn version(&self) -> Option<Version> {
        self.version
    }

    /// Answers the first PDU of `input` and says how long it was, or nothing while it is
    /// incomplete.
    pub fn receive(
        &mut self,
        input: &[u8],
        policy: &Policy,
        offer: Option<&impl Offer>,
    ) -> Option<(usize, Reply)> {
        let header = Header::read(input)?;
        if header.is_error_report() {
            return self.reported(input, policy);
        }
        let asked = if policy.answers_lower {
            header.version.min(policy.max_version.into())
        } else {
            header.version
        };
        let spoken = Version::try_from(asked)
            .ok()
            .filter(|version| (policy.min_version..=policy.max_version).contains(version));
        let version = self.version.or(spoken).unwrap_or(policy.max_version);
        let kind = header.check(version);
        let is_framed = (HEADER_LEN..=MAX_QUOTE).contains(&header.len)
            && !matches!(kind, Err(Malformed::Length { .. }));
        let pdu = input.get(..if is_framed { header.len } else { HEADER_LEN })?;
        let is_query = matches!(kind, Ok(Kind::ResetQuery | Kind::SerialQuery));

        let reply = if spoken != Some(version) {
            self.wrong_version(version, pdu, is_query, policy)
        } else if let Err(malformed) = kind {
            policy.refuse(version, malformed.code(), pdu, malformed.to_string())
        } else {
            match Pdu::decode(version, pdu) {
                Ok(Some((Pdu::ResetQuery, _))) => self.query(version, None, pdu, policy, offer),
                Ok(Some((Pdu::SerialQuery(id, serial), _))) => self.query(
                    version,
                    Some((policy.dialect.session(id), serial)),
                    pdu,
                    policy,
                    offer,
                ),
                _ => {
                    let text = format!("PDU type {} is not one that a router sends", header.kind);
                    policy.refuse(version, ErrorCode::INVALID_REQUEST, pdu, text)
                }
            }
        };
        Some((pdu.len(), reply))
    }

    /// Call between responses, never inside one.
    pub fn notify(&mut self, now: Instant, policy: &Policy, offer: &impl Offer) -> Notify {
        let Some((version, interval)) = self.version.zip(policy.notify_interval) else {
            return Notify::Nothing;
        };
        let id = self.session_id(version, policy, offer);
        let serial = offer.serial();
        if self.told == Some((id, serial)) {
            return Notify::Nothing;
        }
        if let Some(allowed) = self.last_notify.map(|last| last + interval)
            && allowed > now
            && !offer.is_urgent()
        {
            return Notify::NotBefore(allowed);
        }
        self.told = Some((id, serial));
        self.last_notify = Some(now);
        Notify::Send(Pdu::SerialNotify(id, serial).to_bytes(version))
    }

    /// An Error Report that answers no query, which only version 2 allows.
    pub fn unsolicited_error(&self, code: ErrorCode, text: &str) -> Option<Vec<u8>> {
        (self.version == Some(Version::V2)).then(|| report(Version::V2, code, &[], text))
    }

    fn query(
        &mut self,
        version: Version,
        held: Option<(SessionId, Serial)>,
        pdu: &[u8],
        policy: &Policy,
        offer: Option<&impl Offer>,
    ) -> Reply {
        self.version = Some(version);
        if let (Some((asked, _)), Some(given)) = (held, self.session)
            && asked != given
            && self.told.is_none_or(|(told, _)| asked != told)
        {
            let text =
                format!("the query names session {asked}, but this connection has session {given}");
            return policy.refuse(version, ErrorCode::CORRUPT_DATA, pdu, text);
        }
        let Some(offer) = offer else { return self.no_data(version, pdu) };
        let is_unknown = held.is_some_and(|(session, serial)| {
            !self.knows(Position { version, session, serial }, policy, offer)
        });
        // draft-ietf-sidr-rpki-rtr-05, section 4.10.
        if is_unknown && policy.dialect == Dialect::Draft05 {
            let text = "the query names another cache nonce".into();
            return policy.refuse(version, ErrorCode::CORRUPT_DATA, pdu, text);
        }
        let serial = offer.serial();
        self.told = Some((self.session_id(version, policy, offer), serial));
        let resumable = held.filter(|_| !is_unknown && !self.needs_full_load).map(|(_, from)| from);
        let body = match resumable {
            Some(from) if from == serial => Body::Unchanged,
            Some(from) if offer.has_delta(from) => Body::Since(from),
            _ if !offer.has_table() => return self.no_data(version, pdu),
            _ if held.is_some() => return Reply::CacheReset(Pdu::CacheReset.to_bytes(version)),
            _ => Body::Full,
        };
        let id = held.map_or(policy.session_id(version, offer), |(asked, _)| asked);
        self.told = Some((id, serial));
        self.session = Some(id);
        self.block = Some(offer.session_ids().block());
        self.needs_full_load = false;
        let timers = (version > Version::V0).then_some(policy.timers);
        let head = Pdu::CacheResponse(id).to_bytes(version);
        Reply::Data {
            version,
            head,
            body,
            tail: Pdu::EndOfData(policy.dialect.session_in_end_of_data(id), serial, timers)
                .to_bytes(version),
            serial,
        }
    }

    /// The ID that the router was given, for as long as that is good.
    fn session_id(&self, version: Version, policy: &Policy, offer: &impl Offer) -> SessionId {
        let serial = offer.serial();
        let is_good =
            |&session: &_| self.knows(Position { version, session, serial }, policy, offer);
        self.session.filter(is_good).unwrap_or_else(|| policy.session_id(version, offer))
    }

    /// Whether a router at this position holds a serial of the history on offer.
    fn knows(&self, held: Position, policy: &Policy, offer: &impl Offer) -> bool {
        let ids = offer.session_ids();
        if policy.dialect.is_draft() {
            return held.session == policy.session_id(held.version, offer);
        }
        // A history does not remember its version 0 IDs for ever, but a connection does.
        let is_given = (self.session, self.block) == (Some(held.session), Some(ids.block()));
        (held.version == Version::V0 && is_given) || ids.contains(held, policy.content)
    }

    fn no_data(&mut self, version: Version, pdu: &[u8]) -> Reply {
        self.session = None;
        self.needs_full_load = true;
        Reply::NoData(report(version, ErrorCode::NO_DATA, pdu, "no data available"))
    }

    fn wrong_version(
        &mut self,
        ours: Version,
        pdu: &[u8],
        is_query: bool,
        policy: &Policy,
    ) -> Reply {
        let asked = pdu[0];
        if self.version.is_some() {
            let code = if ours == Version::V0 {
                ErrorCode::UNSUPPORTED_VERSION
            } else {
                ErrorCode::UNEXPECTED_VERSION
            };
            return policy.refuse(
                ours,
                code,
                pdu,
                format!("a version {asked} PDU in a version {ours} session"),
            );
        }
        self.downgrades += 1;
        let text = format!("version {asked} is not served here; the highest is {ours}");
        if is_query
            && !policy.dialect.is_draft()
            && asked > ours.into()
            && self.downgrades < MAX_DOWNGRADES
        {
            return Reply::Downgrade {
                pdu: report(ours, ErrorCode::UNSUPPORTED_VERSION, pdu, &text),
                asked,
            };
        }
        policy.refuse(ours, ErrorCode::UNSUPPORTED_VERSION, pdu, text)
    }

    fn reported(&self, input: &[u8], policy: &Policy) -> Option<(usize, Reply)> {
        let version = self.version.unwrap_or(policy.max_version);
        let Some((Pdu::ErrorReport { code, text, .. }, len)) =
            Pdu::decode(version, input).transpose()?.ok()
        else {
            return Some((
                HEADER_LEN,
                Reply::Reported { reason: "a malformed Error Report".into(), fatal: true },
            ));
        };
        let fatal = code.is_fatal(version) || self.version.map(u8::from) != Some(input[0]);
        let text: String = text.chars().take(MAX_QUOTE).collect();
        Some((len, Reply::Reported { reason: format!("{code}: {text:?}"), fatal }))
    }
}

fn report(version: Version, code: ErrorCode, cause: &[u8], text: &str) -> Vec<u8> {
    Pdu::ErrorReport { code, cause: cause.to_vec(), text: text.to_owned() }.to_bytes(version)
}
