//! Routers that come and go, and speak to the real cache-side protocol machine.

use std::collections::HashMap;
use std::time::Duration;

use super::oracle::{Coverage, note};
use super::world::{Item, Items, items_of};
use crate::payload::{Diff, Table};
use crate::rtr::cache::{Body, CacheSession, Policy, Reply};
use crate::rtr::pdu::Pdu;
use crate::rtr::{Content, Dialect, Serial, SessionId, Timers, Version};
use crate::view::{Publication, ServedTable};

pub const POLICY: Policy = Policy {
    dialect: Dialect::Rfc,
    min_version: Version::V0,
    max_version: Version::V2,
    answers_lower: false,
    content: Content::ALL,
    timers: Timers { refresh: 3600, retry: 600, expire: 7200 },
    notify_interval: Some(Duration::ZERO),
};

/// Two histories give out the same 16-bit ID once in 65,000 times, which no cache can prevent.
pub const CHANCE: &str = "one version 0 ID in two histories";

/// The table that each session ID and serial has stood for, in any copy of the daemon.
#[derive(Default)]
pub struct Names(HashMap<(u16, Serial), Items>);

impl Names {
    pub fn check(&mut self, table: &ServedTable, items: &Items) {
        let session = table.publication.session_ids.current(Version::V2, Content::ALL);
        let first =
            self.0.entry((session.0, table.publication.serial)).or_insert_with(|| items.clone());
        assert_eq!(first, items, "one serial names two tables");
    }
}

/// In version 0 it behaves like GoBGP: a full load on every connection, and a purge only if the
/// session ID has changed.
pub struct Router {
    version: Version,
    connection: CacheSession,
    is_loaded: bool,
    position: Option<(SessionId, Serial)>,
    table: Table,
    /// Whether its session ID may be from a history that the daemon has since lost.
    pub may_have_forked: bool,
}

impl Router {
    pub fn new(version: Version) -> Router {
        let (connection, table) = Default::default();
        Router {
            version,
            connection,
            is_loaded: false,
            position: None,
            table,
            may_have_forked: false,
        }
    }

    pub fn reconnect(&mut self) {
        self.resume();
        self.is_loaded &= self.version != Version::V0;
    }

    /// A new connection, on which it asks for a delta in any version.
    pub fn resume(&mut self) {
        self.connection = CacheSession::default();
    }

    pub fn serial(&self) -> Option<Serial> {
        self.position.filter(|_| self.is_loaded).map(|(_, serial)| serial)
    }

    /// `fetch` gives a replica the delta from a serial that it has not seen.
    pub fn sync(
        &mut self,
        served: &ServedTable,
        fetch: &dyn Fn(Serial) -> Option<Diff>,
        items: &Items,
        seen: &mut Coverage,
    ) {
        let held = self.position.filter(|_| self.is_loaded);
        let query =
            held.map_or(Pdu::ResetQuery, |(session, serial)| Pdu::SerialQuery(session, serial));
        let query = query.to_bytes(self.version);
        let fetched = held.and_then(|(_, serial)| fetch(serial));
        let replication = served.publication.replication.filter(|_| fetched.is_some());
        let offer = Publication { replication, ..served.publication.clone() };
        let reply = self.connection.receive(&query, &POLICY, Some(&offer)).unwrap().1;
        let (head, body, serial) = match reply {
            Reply::Data { head, body, serial, .. } => (head, body, serial),
            Reply::CacheReset(_) => {
                note(seen, "a cache reset", true);
                self.is_loaded = false;
                return self.sync(served, fetch, items, seen);
            }
            Reply::NoData(_) => {
                assert!(!served.publication.has_table);
                self.is_loaded = false;
                return;
            }
            other => panic!("{other:?}"),
        };
        let session = SessionId(u16::from_be_bytes([head[2], head[3]]));
        let diff = match body {
            Body::Full => Table::default().diff(&served.inputs.table()),
            Body::Since(from) => served.delta(from).or(fetched).unwrap(),
            Body::Unchanged => Default::default(),
        };
        let keeps_records =
            self.version == Version::V0 && self.position.is_some_and(|(old, _)| old == session);
        if body == Body::Full {
            note(
                seen,
                "a purge",
                self.version == Version::V0 && !keeps_records && !self.table.is_empty(),
            );
            let is_chance =
                keeps_records && self.may_have_forked && self.position != Some((session, serial));
            note(seen, CHANCE, is_chance);
            if !keeps_records || is_chance {
                self.table = Table::default();
            }
        } else {
            note(seen, "a delta", !diff.is_empty());
            let actual = self.table.diff(&self.table.with(&diff));
            assert_eq!(actual.added.vrps(), diff.added.vrps(), "a duplicate announcement");
            assert_eq!(actual.removed.vrps(), diff.removed.vrps(), "an unknown withdrawal");
        }
        self.table = self.table.with(&diff);
        self.position = Some((session, serial));
        self.is_loaded = true;
        self.may_have_forked &= body != Body::Full;
        let is_sent = |item: &Item| self.version != Version::V0 || matches!(item, Item::Vrp(_));
        let held: Items = items_of(&self.table).into_iter().filter(is_sent).collect();
        assert_eq!(held, items.iter().copied().filter(is_sent).collect(), "what a router holds");
    }
}
