//! Answering questions about the changes. The types are the JSON of `/changes`.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{ChangeLog, LogEntry, Point, RecordCause, Version};
use crate::payload::{Announcement, Asn, Record, Timestamp, Validity, Vrp};
use crate::rtr::Serial;

/// The turns of a verdict that a story tells, and the changes of each.
const MAX_TOLD: usize = 20;

/// The records that a question is about. An empty list allows any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    /// A VRP must cover one of these, or lie within one.
    pub prefixes: Vec<IpNet>,
    pub asns: Vec<Asn>,
}

/// Which changes to list.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangesQuery {
    pub since: Option<Point>,
    pub until: Option<Point>,
    pub selection: Selection,
    /// The newest are listed.
    pub limit: usize,
}

/// The answer to a [`ChangesQuery`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ChangeList {
    /// The view's present one.
    pub serial: Option<Serial>,
    /// The times at which the history starts, or starts again after a loss.
    pub starts: Vec<Timestamp>,
    /// How many older changes were beyond the limit.
    pub omitted: usize,
    /// The oldest first.
    pub changes: Vec<Change>,
}

/// One announcement or withdrawal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub time: Timestamp,
    pub serial: Serial,
    pub action: Action,
    #[serde(flatten)]
    pub record: RecordJson,
    pub cause: RecordCause,
}

/// Whether a record came or went.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Withdraw,
    Announce,
}

/// A record, with the members that an export has.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum RecordJson {
    Vrp {
        prefix: IpNet,
        #[serde(rename = "maxLength")]
        max_length: u8,
        asn: Asn,
    },
    RouterKey {
        asn: Asn,
        ski: String,
        pubkey: String,
    },
    Aspa {
        customer_asid: Asn,
        providers: Vec<Asn>,
    },
}

/// How the verdict on a route has changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Story {
    /// The newest first.
    pub turns: Vec<Turn>,
    /// Nothing is known of the time before, or no more is told.
    pub known_since: Timestamp,
}

/// One change of a verdict.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Turn {
    pub time: Timestamp,
    pub serial: Serial,
    pub before: Validity,
    pub after: Validity,
    /// Those of the VRPs that cover the route.
    pub changes: Vec<Change>,
}

impl Selection {
    pub fn has(&self, record: &Record) -> bool {
        let has_asn = |asn| self.asns.is_empty() || self.asns.contains(&asn);
        match record {
            Record::Vrp(vrp) => {
                let is_related =
                    |own: &IpNet| own.contains(&vrp.prefix()) || vrp.prefix().contains(own);
                has_asn(vrp.asn())
                    && (self.prefixes.is_empty() || self.prefixes.iter().any(is_related))
            }
            Record::Key(key) => self.prefixes.is_empty() && has_asn(key.asn),
            Record::Aspa(aspa) => {
                let is_named =
                    has_asn(aspa.customer()) || aspa.providers().iter().copied().any(has_asn);
                self.prefixes.is_empty() && is_named
            }
        }
    }
}

impl From<&Record> for RecordJson {
    fn from(record: &Record) -> RecordJson {
        match record {
            Record::Vrp(vrp) => {
                RecordJson::Vrp { prefix: vrp.prefix(), max_length: vrp.max_len(), asn: vrp.asn() }
            }
            Record::Key(key) => RecordJson::RouterKey {
                asn: key.asn,
                ski: key.ski.to_string(),
                pubkey: BASE64_STANDARD.encode(key.spki),
            },
            Record::Aspa(aspa) => RecordJson::Aspa {
                customer_asid: aspa.customer(),
                providers: aspa.providers().into(),
            },
        }
    }
}

impl fmt::Display for RecordJson {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            RecordJson::Vrp { prefix, max_length, asn } => write!(f, "{prefix}-{max_length} {asn}"),
            RecordJson::RouterKey { asn, ski, .. } => write!(f, "key {ski} {asn}"),
            RecordJson::Aspa { customer_asid, providers } => {
                write!(f, "aspa {customer_asid} providers {}", providers.iter().join(" "))
            }
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let sign = if self.action == Action::Announce { '+' } else { '-' };
        write!(f, "{sign} {}  {}", self.record, self.cause)
    }
}

impl LogEntry {
    /// The withdrawals first.
    fn records(&self) -> impl Iterator<Item = (Action, Record, &RecordCause)> {
        let groups = || self.changes.iter().flatten();
        let removed = groups().flat_map(|(cause, diff)| {
            diff.removed.records().map(move |own| (Action::Withdraw, own, cause))
        });
        let added = groups().flat_map(|(cause, diff)| {
            diff.added.records().map(move |own| (Action::Announce, own, cause))
        });
        removed.chain(added)
    }

    fn change(&self, (action, record, cause): (Action, Record, &RecordCause)) -> Change {
        let Version { time, serial, .. } = self.version;
        Change { time, serial, action, record: (&record).into(), cause: cause.clone() }
    }
}

impl ChangeLog {
    /// A time includes the changes of its own second, and `since` a serial excludes that serial's.
    pub fn list(&self, query: &ChangesQuery) -> Result<ChangeList> {
        let place = |point| match point {
            Some(serial @ Point::Serial(_)) => self.place(serial).map(Some),
            _ => Ok(None),
        };
        let first = place(query.since)?.map_or(0, |place| place + 1);
        let end = place(query.until)?.map_or(self.0.len(), |place| place + 1);
        let is_in_time = |entry: &&LogEntry| {
            let time = entry.version.time;
            !matches!(query.since, Some(Point::Time(since)) if time < since)
                && !matches!(query.until, Some(Point::Time(until)) if time > until)
        };
        let entries = || self.0.get(first..end).unwrap_or_default().iter().filter(is_in_time);
        let changes = || {
            let all =
                entries().flat_map(|entry| entry.records().map(move |change| (entry, change)));
            all.filter(|(_, (_, record, _))| query.selection.has(record))
        };
        let omitted = changes().count().saturating_sub(query.limit);
        Ok(ChangeList {
            serial: self.newest().map(|newest| newest.serial),
            starts: entries()
                .filter(|entry| entry.changes.is_none())
                .map(|entry| entry.version.time)
                .collect(),
            omitted,
            changes: changes().skip(omitted).map(|(entry, change)| entry.change(change)).collect(),
        })
    }

    /// Goes back from `point`, at which the VRPs `covering` covered the route.
    pub fn story(
        &self,
        route: &Announcement,
        mut covering: BTreeSet<Vrp>,
        point: Point,
    ) -> Result<Story> {
        let mut story = Story { turns: Vec::new(), known_since: Timestamp(0) };
        for entry in self.0[..=self.place(point)?].iter().rev() {
            story.known_since = entry.version.time;
            if entry.changes.is_none() || story.turns.len() == MAX_TOLD {
                break;
            }
            let after = route.validity(&covering);
            let mut changes = Vec::new();
            for (action, record, cause) in entry.records() {
                let Record::Vrp(vrp) = record else { continue };
                if vrp.prefix().contains(&route.prefix) {
                    let _ = if action == Action::Announce {
                        covering.remove(&vrp)
                    } else {
                        covering.insert(vrp)
                    };
                    changes.push(entry.change((action, record, cause)));
                }
            }
            let before = route.validity(&covering);
            if before != after {
                changes.truncate(MAX_TOLD);
                let Version { time, serial, .. } = entry.version;
                story.turns.push(Turn { time, serial, before, after, changes });
            }
        }
        Ok(story)
    }

    /// Every VRP that has been withdrawn, in order.
    pub fn withdrawn_vrps(&self) -> Vec<Vrp> {
        let groups = self.0.iter().flat_map(|entry| entry.changes.iter().flatten());
        groups.flat_map(|(_, diff)| diff.removed.vrps()).copied().sorted().dedup().collect()
    }
}
