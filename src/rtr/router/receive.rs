//! What each PDU from a cache does to the session.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::audit::Next;
use super::changes::{Base, Changes};
use super::{End, Event, Fault, HeldTable, NO_DATA_RETRY, Position, RouterSession, State};
use crate::payload::{Asn, Aspa, Invalid, Records};
use crate::rtr::pdu::{Header, Kind, Malformed, Pdu};
use crate::rtr::{ErrorCode, Serial, SessionId, Timers, Version};

/// More bad records than this, in percent, reject a full load.
const MAX_SKIPPED: usize = 10;

enum Stop {
    Fault(Fault),
    End(End),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Stop {
        Stop::Fault(fault)
    }
}

fn corrupt<T>(text: impl Into<String>) -> Result<T, Stop> {
    Err(Fault(ErrorCode::CORRUPT_DATA, text.into()).into())
}

impl RouterSession {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.inbox.extend(bytes);
    }

    /// Works through what was fed, up to the next event.
    pub fn poll(&mut self, now: Instant) -> Result<Option<Event>, End> {
        let (inbox, mut used) = (std::mem::take(&mut self.inbox), 0);
        let outcome = loop {
            match self.step(&inbox[used..], now) {
                Ok(Some((len, None))) => used += len,
                Ok(Some((len, event))) => {
                    used += len;
                    break Ok(event);
                }
                Ok(None) => break Ok(None),
                Err(Stop::End(end)) => break Err(end),
                Err(Stop::Fault(fault)) => break Err(self.report(fault, &inbox[used..])),
            }
        };
        match outcome {
            Ok(_) => self.inbox = inbox[used..].to_vec(),
            Err(End::Reconnect(_)) => self.state = State::Closed,
            Err(_) => {
                self.state = State::Closed;
                self.negotiation.restart();
            }
        }
        outcome
    }

    fn report(&mut self, Fault(code, text): Fault, input: &[u8]) -> End {
        let version = self.negotiation.version;
        let code = if code == ErrorCode::UNEXPECTED_VERSION && version == Version::V0 {
            ErrorCode::UNSUPPORTED_VERSION
        } else {
            code
        };
        let code = self.settings.dialect.code(code);
        if let Some(header) = Header::read(input).filter(|header| !header.is_error_report()) {
            let cause = input[..header.len.clamp(8, 256).min(input.len())].to_vec();
            Pdu::ErrorReport { code, cause, text: text.clone() }.encode(version, &mut self.outbox);
        }
        self.position = None;
        End::Failed(format!("the cache broke the protocol: {text}"))
    }

    /// Takes one PDU, and gives its length.
    fn step(&mut self, input: &[u8], now: Instant) -> Result<Option<(usize, Option<Event>)>, Stop> {
        let Some(header) = Header::read(input) else { return Ok(None) };
        let is_notify = header.kind == Kind::SerialNotify as u8;
        // An Error Report about the version, and a Notify sent before it is settled, come in any
        // version.
        let is_exempt = header.is_error_report() || (is_notify && !self.is_negotiated);
        if !is_exempt {
            self.check_version(header.version)?;
        }
        let pdu = match Pdu::decode(self.negotiation.version, input) {
            Ok(Some((pdu, _))) => pdu,
            Ok(None) => return Ok(None),
            Err(malformed) => {
                return self.tolerate(malformed, input).map(|()| Some((header.len, None)));
            }
        };
        Ok(Some((header.len, self.handle(pdu, now)?)))
    }

    fn check_version(&mut self, number: u8) -> Result<(), Stop> {
        let ours = self.negotiation.version;
        match Version::try_from(number) {
            Ok(version) if self.is_negotiated && version == ours => return Ok(()),
            Ok(version) if !self.is_negotiated && version <= ours => {
                self.negotiation.version = version
            }
            _ => {
                let text = format!("a version {number} PDU in a version {ours} session");
                return Err(Fault(ErrorCode::UNEXPECTED_VERSION, text).into());
            }
        }
        if self.position.take_if(|position| position.version != self.negotiation.version).is_some()
        {
            return Err(Stop::End(End::Reconnect("the cache now speaks a lower version".into())));
        }
        self.is_negotiated = self.negotiation.confirm();
        if self.is_negotiated {
            Ok(())
        } else {
            Err(Stop::End(End::Reconnect("checking the version again".into())))
        }
    }

    /// Lets pass the faults of known caches that cost no more than one record.
    fn tolerate(&mut self, malformed: Malformed, pdu: &[u8]) -> Result<(), Stop> {
        let is_strict = self.negotiation.version == Version::V2;
        let State::Asked { changes: Some((_, changes)), is_full, .. } = &mut self.state else {
            return Err(Fault(malformed.code(), malformed.to_string()).into());
        };
        match &malformed {
            Malformed::Record(cause) if !is_strict || matches!(cause, Invalid::KeyLength(_)) => {
                changes.skipped.note(|| format!("a PDU of type {}: {cause}", pdu[1]));
            }
            Malformed::Providers if pdu[2] & 1 == 0 => {
                let customer = Asn(u32::from_be_bytes([pdu[8], pdu[9], pdu[10], pdu[11]]));
                let has_aspa = |table: &HeldTable| {
                    table.records.entries_of::<Aspa>(&customer).next().is_some()
                };
                // rpki-rs before 0.19.2 names the providers of what it withdraws.
                if !*is_full && self.table.as_ref().is_none_or(has_aspa) {
                    changes.withdraw_aspa(customer);
                    return Ok(());
                }
                self.position = None;
                self.negotiation.restart();
                self.negotiation.step_down(false);
                log::warn!(
                    "an upstream cache sends ASPAs in an obsolete layout; using version 1, \
                     without them"
                );
                return Err(Stop::End(End::Reconnect("obsolete ASPA layout".into())));
            }
            _ => return Err(Fault(malformed.code(), malformed.to_string()).into()),
        }
        Ok(())
    }

    fn handle(&mut self, pdu: Pdu, now: Instant) -> Result<Option<Event>, Stop> {
        let dialect = self.settings.dialect;
        match (pdu, &mut self.state) {
            (Pdu::Payload(action, record), State::Asked { changes: Some((_, changes)), .. }) => {
                changes.push(action, record)
            }
            (Pdu::AspaWithdrawal(customer), State::Asked { changes: Some((_, changes)), .. }) => {
                changes.withdraw_aspa(customer)
            }
            (Pdu::ErrorReport { code, text, .. }, _) => {
                return self.hear_error(code, &text, now).map(Some);
            }
            (Pdu::SerialNotify(session, serial), state)
                if self.is_negotiated || matches!(state, State::Idle { .. }) =>
            {
                self.notified = Some((dialect.session(session), serial));
                self.heed_notify(now);
            }
            (Pdu::SerialNotify(..), _) => {}
            (Pdu::CacheResponse(session), State::Asked { changes: changes @ None, .. }) => {
                let session = dialect.session(session);
                if let Some(held) = self.position.filter(|held| held.session != session) {
                    return corrupt(format!(
                        "it answered for session {session}, not {}",
                        held.session
                    ));
                }
                *changes = Some((session, Box::default()));
            }
            (Pdu::CacheReset, State::Asked { changes: None, is_full: false, .. }) => {
                self.position = None;
                self.reconnect_for_higher_version()?;
                self.ask(now);
                return Ok(Some(Event::CacheReset));
            }
            (Pdu::EndOfData(named, serial, timers), State::Asked { changes, is_full, .. }) => {
                // In the drafts, a bare End of Data says that nothing has changed.
                let bare = self
                    .position
                    .filter(|_| dialect.is_draft())
                    .map(|held| (held.session, Box::default()));
                let Some((session, changes)) = changes.take().or(bare) else {
                    return corrupt("End of Data without a Cache Response");
                };
                if named != session && !dialect.is_draft() {
                    return corrupt(format!("End of Data names session {named}, not {session}"));
                }
                let is_full = *is_full;
                return self.finish(*changes, is_full, (session, serial), timers, now);
            }
            _ => return corrupt("a PDU is out of sequence"),
        }
        self.check_size(self.progress()).map(|()| None)
    }

    /// A full load is due, which is the moment to find out whether the cache has been upgraded.
    fn reconnect_for_higher_version(&mut self) -> Result<(), Stop> {
        if self.has_table() && self.negotiation.may_rise() {
            self.negotiation.restart();
            return Err(Stop::End(End::Reconnect("a full load is due".into())));
        }
        Ok(())
    }

    fn check_size(&self, weight: usize) -> Result<(), Stop> {
        let most = self.settings.max_records;
        if weight > most {
            return Err(Stop::End(End::Failed(format!(
                "the cache sends more than input-records ({most})"
            ))));
        }
        Ok(())
    }

    fn heed_notify(&mut self, now: Instant) {
        let held = self.position.map(|held| (held.session, held.serial));
        if matches!(self.state, State::Idle { .. })
            && self.notified.take().is_some_and(|new| Some(new) != held)
        {
            self.ask(now);
        }
    }

    fn hear_error(&mut self, code: ErrorCode, text: &str, now: Instant) -> Result<Event, Stop> {
        let cause =
            format!("the cache reported {code}: {:?}", text.chars().take(200).collect::<String>());
        let was_resuming =
            self.position.is_some() && matches!(self.state, State::Asked { changes: None, .. });
        if code != ErrorCode::CACHE_RESTART && code != ErrorCode::TRANSPORT_FAILURE {
            self.position = None;
        }
        Err(Stop::End(match code {
            ErrorCode::NO_DATA => {
                self.reconnect_for_higher_version()?;
                let retry = Duration::from_secs(self.timers.retry.into()).min(NO_DATA_RETRY);
                // This settles no version: the data may come in a lower one.
                self.state = State::Idle { poll_at: now + retry };
                return Ok(Event::NoData);
            }
            ErrorCode::CACHE_RESTART if self.negotiation.version == Version::V2 => End::Restart,
            ErrorCode::CACHE_SHUTDOWN if self.negotiation.version == Version::V2 => End::Shutdown,
            ErrorCode::UNSUPPORTED_VERSION
                if !self.is_negotiated && self.negotiation.step_down(false) =>
            {
                End::Reconnect(cause)
            }
            // StayRTR answers so to the session of its previous run.
            _ if was_resuming && self.position.is_none() => {
                self.negotiation.restart();
                End::Reconnect(cause)
            }
            _ => End::Failed(cause),
        }))
    }

    fn finish(
        &mut self,
        mut changes: Changes,
        is_full: bool,
        (session, serial): (SessionId, Serial),
        timers: Option<Timers>,
        now: Instant,
    ) -> Result<Option<Event>, Stop> {
        let skipped = std::mem::take(&mut changes.skipped);
        if is_full && skipped.count * 100 > (changes.weight + skipped.count).max(100) * MAX_SKIPPED
        {
            return corrupt(format!(
                "{} records are bad, such as {}",
                skipped.count,
                skipped.samples.join("; ")
            ));
        }
        let mut counts = if is_full { BTreeMap::new() } else { std::mem::take(&mut self.counts) };
        let empty = Records::default();
        let held = self.table.as_ref().map(|table| &table.records);
        let base = match if is_full { Some(&empty) } else { held } {
            Some(table) if self.settings.dialect.is_draft() => Base::Counted(table, &mut counts),
            Some(table) => Base::Table(table),
            None => Base::Unknown,
        };
        let mut diff = changes.settle(base).inspect_err(|_| {
            let audit = self.audit.iter_mut().filter(|_| !is_full);
            audit.for_each(|audit| audit.reused = self.position);
        })?;
        if is_full {
            let table = diff.added;
            diff = self.table().diff(&table);
            self.table = Some(HeldTable::of(&table));
            self.skipped = skipped;
        } else if let Some(old) = self.table.as_ref().filter(|_| !diff.is_empty()) {
            let table = old.with(&diff);
            self.check_size(table.weight).inspect_err(|_| self.position = None)?;
            self.table = Some(table);
        }
        // RFC 6810, section 8: version 0 keeps data for twice the polling period.
        let (refresh, usual) = (self.settings.poll_interval.as_secs() as u32, Timers::default());
        let own = Timers { refresh, expire: usual.expire.max(refresh.saturating_mul(2)), ..usual };
        self.timers = timers.unwrap_or(own).clamped();
        let position = Position { version: self.negotiation.version, session, serial };
        self.position = Some(position);
        self.counts = counts;
        if let Some((audit, table)) = self.audit.as_mut().zip(self.table.as_mut()) {
            match audit.hear(position, table, is_full, !diff.is_empty()) {
                Next::Report => {}
                Next::Load => self.position = None,
                Next::Repeat(earlier, claimed) => {
                    *table = claimed;
                    self.position = Some(earlier);
                }
            }
            if self.position != Some(position) {
                self.ask(now);
                return Ok(None);
            }
        }
        self.expires = Some(now + Duration::from_secs(self.timers.expire.into()));
        let refresh = Duration::from_secs(self.timers.refresh.into());
        let refresh = refresh.min(self.settings.max_refresh.unwrap_or(refresh));
        self.state = State::Idle { poll_at: now + refresh };
        self.heed_notify(now);
        Ok(Some(Event::Synced(diff)))
    }
}
