//! What is known of each `[[router]]` entry, whether it is connected or not.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::connections::{ConnectionEvent, EventKind};
use crate::config::{self, Config};
use crate::payload::Timestamp;

/// An entry flaps if it has lost this many sessions within this time, for each that it has had at
/// once.
const FLAPS: usize = 4;
const FLAP_WINDOW: Duration = Duration::from_secs(3600);

/// One entry since the daemon's start. It is the JSON of `routers[]` in the status.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RouterRecord {
    pub name: String,
    /// Whether it is served by a replica, and so may be connected to another one.
    pub is_of_replica: bool,
    pub sessions: usize,
    /// That of its last connection, or else the first of its entry.
    pub address: Option<IpAddr>,
    /// When it last connected or left. The status has the present time while it is connected.
    pub last_seen: Option<Timestamp>,
    pub why_left: Option<String>,
    /// Cleared when it connects.
    pub last_failure: Option<String>,
    pub last_failure_at: Option<Timestamp>,
    pub connections: u64,
    pub disconnections: u64,
    pub failed_logins: u64,
    pub full_loads: u64,
    /// When it last lost sessions, the newest last.
    #[serde(skip)]
    losses: VecDeque<Timestamp>,
    #[serde(skip)]
    most_sessions: usize,
}

/// The records in the order of the configuration.
#[derive(Default)]
pub struct RouterRecords {
    pub all: Vec<RouterRecord>,
    places: HashMap<String, usize>,
}

impl RouterRecord {
    pub fn is_flapping(&self, now: Timestamp) -> bool {
        let nth_last = self.losses.iter().rev().nth(self.losses_to_flap() - 1);
        nth_last.is_some_and(|&loss| now.since(loss) < FLAP_WINDOW)
    }

    fn losses_to_flap(&self) -> usize {
        FLAPS * self.most_sessions.max(1)
    }

    fn add_session(&mut self) {
        self.sessions += 1;
        self.most_sessions = self.most_sessions.max(self.sessions);
    }

    /// When it last had a session, which is `now` while it has one.
    pub fn last_seen_by(&self, now: Timestamp) -> Option<Timestamp> {
        (self.sessions > 0).then_some(now).or(self.last_seen)
    }

    /// What lists show as the state of one without a session.
    pub fn absent_state(&self) -> &'static str {
        if self.is_of_replica { "elsewhere" } else { "absent" }
    }

    /// For one without a session.
    pub fn why_absent(&self) -> String {
        let left = self.why_left.clone().unwrap_or_else(|| "not seen since the start".into());
        let later = self.last_failure.iter().filter(|_| self.last_failure_at >= self.last_seen);
        later.fold(left, |left, failure| format!("{left}; then {failure}"))
    }
}

impl RouterRecords {
    /// An entry keeps its record for as long as it keeps its name. `connected` has the entry's name
    /// and the router's address for each session.
    pub fn configure<'a>(
        &mut self,
        config: &Config,
        connected: impl Iterator<Item = (&'a str, IpAddr)>,
    ) {
        let mut old = std::mem::take(self);
        let is_replica =
            |name: &String| config.views.iter().any(|view| view.name == *name && view.replica);
        let are_all_replicas = config.listeners.iter().all(|listen| is_replica(&listen.view));
        let mut were_connected = Vec::new();
        for config::Router { name, addresses, view, .. } in &config.routers {
            let kept = old.get_mut(name).map(std::mem::take).unwrap_or_default();
            were_connected.push(kept.sessions > 0);
            self.places.insert(name.clone(), self.all.len());
            self.all.push(RouterRecord {
                name: name.clone(),
                is_of_replica: view.as_ref().map_or(are_all_replicas, is_replica),
                sessions: 0,
                address: kept
                    .address
                    .filter(|_| kept.last_seen.is_some())
                    .or(addresses.first().map(|network| network.0.addr())),
                ..kept
            });
        }
        for (name, address) in connected {
            let Some(&place) = self.places.get(name) else { continue };
            let record = &mut self.all[place];
            record.add_session();
            if !were_connected[place] {
                record.connections += 1;
                record.address = Some(address);
                record.last_seen = Some(Timestamp::now());
            }
        }
        for (record, was_connected) in self.all.iter_mut().zip(were_connected) {
            if was_connected && record.sessions == 0 {
                record.last_seen = Some(Timestamp::now());
                record.why_left = Some("a reload moved its session out of this entry".into());
            }
        }
    }

    pub fn get(&self, name: &str) -> Option<&RouterRecord> {
        self.all.get(*self.places.get(name)?)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut RouterRecord> {
        self.all.get_mut(*self.places.get(name)?)
    }

    pub fn note(&mut self, event: &ConnectionEvent) {
        let Some(record) = event.name.as_ref().and_then(|name| self.get_mut(name)) else { return };
        match event.event {
            EventKind::Connected => {
                record.add_session();
                record.connections += 1;
                record.last_failure = None;
            }
            EventKind::Disconnected => {
                record.sessions = record.sessions.saturating_sub(1);
                record.disconnections += 1;
                record.why_left = Some(event.text.clone());
                let excess = (record.losses.len() + 1).saturating_sub(record.losses_to_flap());
                record.losses.drain(..excess);
                record.losses.push_back(event.time);
            }
            EventKind::LoginFailed | EventKind::Refused => {
                record.failed_logins += 1;
                record.last_failure = Some(event.text.clone());
                record.last_failure_at = Some(event.time);
                return;
            }
        }
        record.address = Some(event.address);
        record.last_seen = Some(event.time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Transport;

    fn configure(records: &mut RouterRecords, address: &str, connected: &[&str]) {
        let entry = |name| format!("[[router]]\nname = '{name}'\naddresses = ['{address}']\n");
        let sessions = connected.iter().map(|name| (*name, IpAddr::from([192, 0, 2, 9])));
        records.configure(&toml::from_str(&["a", "b"].map(entry).concat()).unwrap(), sessions);
    }

    fn note(records: &mut RouterRecords, event: EventKind, time: u32) {
        let (time, name) = (Timestamp(time), Some("a".into()));
        let (address, text) = ([192, 0, 2, 9].into(), event.to_string());
        records.note(&ConnectionEvent {
            time,
            event,
            address,
            port: 1,
            name,
            transport: Transport::Tcp,
            session: None,
            text,
        });
    }

    #[test]
    fn an_entry_of_many_routers_flaps_by_their_number() {
        let mut records = RouterRecords::default();
        configure(&mut records, "192.0.2.0/24", &[]);
        for round in 1..=4 {
            (0..50).for_each(|_| note(&mut records, EventKind::Connected, 1));
            note(&mut records, EventKind::Refused, 2);
            (0..50).for_each(|_| note(&mut records, EventKind::Disconnected, 3));
            assert_eq!(records.all[0].is_flapping(Timestamp(4)), round == 4);
        }
        assert_eq!(records.all[0].why_absent(), "disconnected");
    }

    #[test]
    fn a_reload_corrects_addresses_and_moves_sessions() {
        let mut records = RouterRecords::default();
        configure(&mut records, "192.0.2.1", &[]);
        configure(&mut records, "192.0.2.2", &["a"]);
        assert_eq!(records.all[1].address, Some([192, 0, 2, 2].into()));
        configure(&mut records, "192.0.2.2", &["b"]);
        assert!(records.all[0].why_absent().contains("a reload moved"));
        assert_eq!(
            (records.all[1].connections, records.all[1].address),
            (1, Some([192, 0, 2, 9].into()))
        );
    }
}
