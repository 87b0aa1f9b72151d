//! What is known of each `[[router]]` entry, whether it is connected or not.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::connections::{ConnectionEvent, EventKind};
use crate::config::{self, Config};
use crate::payload::Timestamp;

/// An entry flaps if it has lost this many sessions within this time, for each that it has.
const FLAPS: usize = 4;
const FLAP_WINDOW: Duration = Duration::from_secs(3600);
const MAX_LOSSES: usize = 100;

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
    pub connections: u64,
    pub disconnections: u64,
    pub failed_logins: u64,
    pub full_loads: u64,
    /// When it last lost sessions, the newest last.
    #[serde(skip)]
    losses: VecDeque<Timestamp>,
}

/// The records in the order of the configuration.
#[derive(Default)]
pub struct RouterRecords {
    pub all: Vec<RouterRecord>,
    places: HashMap<String, usize>,
}

impl RouterRecord {
    pub fn is_flapping(&self, now: Timestamp) -> bool {
        let nth_last = self.losses.iter().rev().nth(FLAPS * self.sessions.max(1) - 1);
        nth_last.is_some_and(|&loss| now.since(loss) < FLAP_WINDOW)
    }

    /// For one without a session.
    pub fn why_absent(&self) -> String {
        let left = self.why_left.clone().unwrap_or_else(|| "not seen since the start".into());
        self.last_failure.iter().fold(left, |left, failure| format!("{left}; then {failure}"))
    }
}

impl RouterRecords {
    /// An entry keeps its record for as long as it keeps its name. `connected` has the entry's name
    /// for each session.
    pub fn configure<'a>(&mut self, config: &Config, connected: impl Iterator<Item = &'a str>) {
        let mut old = std::mem::take(self);
        let is_replica =
            |name: &String| config.views.iter().any(|view| view.name == *name && view.replica);
        let are_all_replicas = config.listeners.iter().all(|listen| is_replica(&listen.view));
        for config::Router { name, addresses, view, .. } in &config.routers {
            let kept = old.get_mut(name).map(std::mem::take).unwrap_or_default();
            self.places.insert(name.clone(), self.all.len());
            self.all.push(RouterRecord {
                name: name.clone(),
                is_of_replica: view.as_ref().map_or(are_all_replicas, is_replica),
                sessions: 0,
                address: kept.address.or(addresses.first().map(|network| network.0.addr())),
                ..kept
            });
        }
        connected.for_each(|name| self.get_mut(name).into_iter().for_each(|own| own.sessions += 1));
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
                record.sessions += 1;
                record.connections += 1;
                record.last_failure = None;
            }
            EventKind::Disconnected => {
                record.sessions = record.sessions.saturating_sub(1);
                record.disconnections += 1;
                record.why_left = Some(event.text.clone());
                record.losses.drain(..(record.losses.len() + 1).saturating_sub(MAX_LOSSES));
                record.losses.push_back(event.time);
            }
            EventKind::LoginFailed | EventKind::Refused => {
                record.failed_logins += 1;
                record.last_failure = Some(event.text.clone());
                return;
            }
        }
        record.address = Some(event.address);
        record.last_seen = Some(event.time);
    }
}
