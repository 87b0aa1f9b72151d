//! A session's queries and responses.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use super::reply::NextReply;
use super::{Phase, Priority, Session, Turn};
use crate::config::Transport;
use crate::payload::Timestamp;
use crate::rtr::cache::{Body, Notify, Reply};
use crate::rtr::pdu::{Header, Kind, MAX_LEN};
use crate::server::stats::{Counter, Received, Sent};

const STEPS_PER_TURN: usize = 48;
const BYTES_PER_TURN: u64 = 256 << 10;
/// Input is read only this far ahead of the answers, except to complete an Error Report.
const READ_AHEAD: usize = 1024;
/// How long a router has to ask again in a lower version.
const DOWNGRADE_TIME: Duration = Duration::from_secs(3);

impl Session {
    pub(super) fn exchange(&mut self, now: Instant) -> io::Result<Turn> {
        let (priority, start) = (self.priority(), self.stats.bytes_sent);
        for _ in 0..STEPS_PER_TURN {
            let mut has_moved = self.fill()? | self.respond(now)?;
            if (priority, self.priority()) == (Priority::Prompt, Priority::Bulk)
                || self.stats.bytes_sent - start >= BYTES_PER_TURN
            {
                break;
            }
            has_moved |= self.drain(now).inspect_err(|_| self.read_final_error(now))?;
            if !has_moved && !self.stream.pump().inspect_err(|_| self.read_final_error(now))? {
                return self.rest(now);
            }
        }
        Ok(Turn::Again)
    }

    fn has_report_waiting(&self) -> bool {
        Header::read(&self.inbox).is_some_and(|header| header.is_error_report())
    }

    fn fill(&mut self) -> io::Result<bool> {
        if let Phase::Closing { .. } = self.phase {
            self.inbox.clear();
        }
        let wanted = if self.has_report_waiting() { MAX_LEN } else { READ_AHEAD };
        if self.is_input_over || self.inbox.len() >= wanted {
            return Ok(false);
        }
        let len = unless_blocked(self.stream.read(&mut self.inbox))?;
        self.is_input_over = len == Some(0);
        Ok(len.is_some())
    }

    /// A router that gives up on a response says why and closes, so that our write fails first.
    fn read_final_error(&mut self, now: Instant) {
        self.stream.note_readable();
        let _ = self.fill();
        if self.has_report_waiting() {
            let _ = self.respond(now);
        }
    }

    /// Answers one PDU, or else sends a Notify that is due.
    fn respond(&mut self, now: Instant) -> io::Result<bool> {
        self.alarm = None;
        if matches!(self.phase, Phase::Closing { .. })
            || (!self.outbox.is_empty() && !self.has_report_waiting())
        {
            return Ok(false);
        }
        if let Some(until) =
            self.policy.served_view.is_starting(now).filter(|_| !self.inbox.is_empty())
        {
            self.alarm = Some(until);
            return Ok(false);
        }
        let policy = self.policy.protocol;
        let (len, reply, blob) = match self.next_reply(now) {
            NextReply::Send(len, reply, blob) => (len, reply, blob),
            NextReply::WaitUntil(deadline) => {
                self.alarm = Some(deadline);
                return Ok(false);
            }
            NextReply::Nothing => {
                self.notify(now);
                return Ok(false);
            }
        };
        Counter::Received(match self.inbox[1] {
            kind if kind == Kind::ResetQuery as u8 => Received::ResetQuery,
            kind if kind == Kind::SerialQuery as u8 => Received::SerialQuery,
            kind if kind == Kind::ErrorReport as u8 => Received::ErrorReport,
            _ => Received::Other,
        })
        .bump();
        self.inbox.drain(..len);
        self.inbox.shrink_to(64);
        if let Reply::Data { .. } | Reply::CacheReset(_) | Reply::NoData(_) = reply {
            if self.phase == Phase::Unproven {
                self.admit()?;
            }
            self.deadline = None;
            self.stats.last_query = Some(Timestamp::now());
            let has_data = matches!(reply, Reply::Data { .. });
            self.turned_away_since = (!has_data).then(|| self.turned_away_since.unwrap_or(now));
        }
        match reply {
            Reply::Data { version, head, body, tail, serial } => {
                self.queue(if body == Body::Full { Sent::Full } else { Sent::Delta }, &head, now);
                self.was_sent_aspas = false;
                if let Some(blob) = &blob {
                    let ranges = blob.layout.ranges(policy.content);
                    self.was_sent_aspas = !ranges[2].is_empty();
                    ranges.into_iter().for_each(|range| self.outbox.push_range(blob, range));
                }
                self.outbox.push(&tail);
                self.sending = Some(serial);
                match body {
                    Body::Full => self.stats.full_loads += 1,
                    Body::Since(from) => self.stats.serial = Some(from),
                    Body::Unchanged => self.stats.serial = Some(serial),
                }
                log::debug!(
                    "{self}: version {version}, sending serial {serial} in {} bytes",
                    self.outbox.len()
                );
            }
            Reply::CacheReset(pdu) => {
                log::info!(
                    "{self}: sent Cache Reset, as its session or serial is not in the history"
                );
                self.stats.serial = None;
                self.queue(Sent::CacheReset, &pdu, now);
            }
            Reply::NoData(pdu) => {
                log::info!("{self}: sent No Data Available");
                self.stats.serial = None;
                self.queue(Sent::NoData, &pdu, now);
            }
            Reply::Downgrade { pdu, asked } => {
                self.stats.last_error =
                    Some(format!("asked for version {asked}, above {}", policy.max_version));
                self.deadline = Some(now + DOWNGRADE_TIME);
                self.queue(Sent::Error, &pdu, now);
            }
            Reply::Refuse { pdu, reason } => {
                self.queue(Sent::Error, &pdu, now);
                self.close_after_sending(Some(format!("sent {reason}")), now);
            }
            Reply::Reported { reason, fatal: true } => {
                self.outbox = Default::default();
                self.close_after_sending(
                    Some(format!("the router reported {reason}{}", self.aspa_hint())),
                    now,
                );
            }
            Reply::Reported { reason, fatal: false } => {
                log::warn!("{self}: the router reported {reason}");
                self.stats.last_error = Some(reason);
            }
        }
        Ok(true)
    }

    fn notify(&mut self, now: Instant) {
        let publication = self.policy.served_view.publication().filter(|_| self.outbox.is_empty());
        match publication.map(|offer| self.rtr.notify(now, &self.policy.protocol, &*offer)) {
            Some(Notify::Send(pdu)) => self.queue(Sent::Notify, &pdu, now),
            Some(Notify::NotBefore(at)) => self.alarm = Some(at),
            Some(Notify::Nothing) | None => {}
        }
    }

    pub(super) fn queue(&mut self, what: Sent, pdu: &[u8], now: Instant) {
        Counter::Sent(what).bump();
        // A router is late from the first Notify that it has ignored.
        if !matches!((what, self.last_told), (Sent::Notify, Some((Sent::Notify, _)))) {
            self.last_told = Some((what, now));
        }
        if !self.is_sending() {
            self.active = now;
        }
        self.outbox.push(pdu);
    }

    fn drain(&mut self, now: Instant) -> io::Result<bool> {
        let Some(sent @ 1..) = unless_blocked(self.outbox.send(&mut *self.stream))? else {
            return Ok(false);
        };
        self.stats.bytes_sent += sent as u64;
        Counter::BytesSent(self.endpoint.listen.transport).add(sent as u64);
        self.active = now;
        if self.outbox.is_empty() {
            self.stats.serial = self.sending.take().or(self.stats.serial);
        }
        Ok(true)
    }

    /// With nothing left to do for now, ends a session whose talk is over.
    fn rest(&mut self, now: Instant) -> io::Result<Turn> {
        let is_query_held =
            !self.inbox.is_empty() && self.policy.served_view.is_starting(now).is_some();
        if self.is_sending() || is_query_held || self.awaited.is_some() {
            return Ok(Turn::Sleep);
        }
        // An SSH client that has ended its input still expects its channel to be closed in order.
        if self.is_input_over && self.endpoint.listen.transport != Transport::Ssh {
            self.stream.finish();
            let _ = self.stream.pump();
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if self.is_input_over && self.is_serving() {
            self.close_after_sending(None, now);
        }
        if let Phase::Closing { is_finished: is_finished @ false, .. } = &mut self.phase {
            *is_finished = true;
            self.stream.finish();
            return Ok(Turn::Again);
        }
        Ok(Turn::Sleep)
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
