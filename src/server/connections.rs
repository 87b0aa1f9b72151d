//! The record of recent connections and failed logins. Unlike the log, it leaves none out.

use std::collections::VecDeque;
use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::config::Transport;
use crate::payload::Timestamp;

/// Enough for 10,000 routers to leave and come back.
const MAX_EVENTS: usize = 20_000;
/// They are kept apart, so that strangers cannot push out the routers' events.
const MAX_FAILURES: usize = 5_000;
const MAX_TEXT_LEN: usize = 300;

/// The kinds of [`ConnectionEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    Connected,
    Disconnected,
    LoginFailed,
    Refused,
}

/// Something that happened to one connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConnectionEvent {
    pub time: Timestamp,
    pub event: EventKind,
    pub address: IpAddr,
    pub port: u16,
    /// Of its `[[router]]` entry. Before a login, of the entry that lists its address.
    pub name: Option<String>,
    pub transport: Transport,
    pub session: Option<u64>,
    pub text: String,
}

/// The newest events, each with its number.
#[derive(Default)]
pub struct ConnectionLog {
    routers: VecDeque<(u64, ConnectionEvent)>,
    failures: VecDeque<(u64, ConnectionEvent)>,
    last_number: u64,
}

impl EventKind {
    pub fn is_failure(self) -> bool {
        matches!(self, EventKind::LoginFailed | EventKind::Refused)
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

impl ConnectionLog {
    pub fn push(&mut self, mut event: ConnectionEvent) -> &ConnectionEvent {
        let (events, most) = match event.event.is_failure() {
            true => (&mut self.failures, MAX_FAILURES),
            false => (&mut self.routers, MAX_EVENTS),
        };
        if events.len() == most {
            events.pop_front();
        }
        if event.text.len() > MAX_TEXT_LEN {
            event.text = format!("{:.MAX_TEXT_LEN$}", event.text);
        }
        self.last_number += 1;
        events.push_back((self.last_number, event));
        &events[events.len() - 1].1
    }

    pub fn failures_since(&self, time: Timestamp) -> usize {
        self.failures.len() - self.failures.partition_point(|(_, event)| event.time < time)
    }

    /// Those with a lower number, the newest first.
    pub fn before(&self, number: u64) -> impl Iterator<Item = &(u64, ConnectionEvent)> {
        let [routers, failures] = [&self.routers, &self.failures]
            .map(|events| events.range(..events.partition_point(|(own, _)| *own < number)).rev());
        itertools::Itertools::merge_by(routers, failures, |a, b| a.0 > b.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_failures_is_bounded_and_pushes_out_no_router() {
        let event = |event| ConnectionEvent {
            time: Timestamp(0),
            event,
            address: [192, 0, 2, 1].into(),
            port: 1,
            name: None,
            transport: Transport::Ssh,
            session: None,
            text: "é".repeat(1000),
        };
        let mut log = ConnectionLog::default();
        log.push(event(EventKind::Connected));
        (0..2 * MAX_FAILURES).for_each(|_| _ = log.push(event(EventKind::LoginFailed)));
        let kept = Vec::from_iter(log.before(u64::MAX));
        assert!(kept.len() == MAX_FAILURES + 1 && kept.is_sorted_by(|a, b| a.0 > b.0));
        let (number, oldest) = kept[MAX_FAILURES];
        assert_eq!((*number, oldest.text.chars().count()), (1, MAX_TEXT_LEN));
    }
}
