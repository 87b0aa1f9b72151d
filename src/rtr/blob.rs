//! The records of one response, encoded for one protocol version.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::pdu::{self, Action, IPV4_LEN, IPV6_LEN, Pdu};
use super::{Content, Version};
use crate::payload::{Aspa, Counts, Diff, Record, Table, Vrp};

pub const KEY_LEN: usize = 123;

/// The bytes that each kind of record takes in a blob, in their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    prefixes: usize,
    keys: usize,
    aspas: usize,
}

impl Layout {
    pub fn of(diff: &Diff, version: Version) -> Layout {
        let sent = Content::ALL.within(version);
        let added = diff.added.counts();
        let removed = diff.removed.counts();
        let prefixes = |counts: Counts| counts.ipv4 * IPV4_LEN + counts.ipv6 * IPV6_LEN;
        let announced: usize = diff.added.aspas().iter().map(aspa_len).sum();
        let aspas = announced + ASPA_WITHDRAWAL_LEN * withdrawn_aspas(diff).count();
        Layout {
            prefixes: prefixes(added) + prefixes(removed),
            keys: if sent.router_keys {
                (added.router_keys + removed.router_keys) * KEY_LEN
            } else {
                0
            },
            aspas: if sent.aspas { aspas } else { 0 },
        }
    }

    pub fn len(&self) -> usize {
        self.prefixes.saturating_add(self.keys).saturating_add(self.aspas)
    }

    /// The parts of the blob that make a response, in order. Some may be empty.
    pub fn ranges(&self, content: Content) -> [Range<usize>; 3] {
        let keys = self.prefixes..self.prefixes + self.keys;
        let aspas = keys.end..keys.end + self.aspas;
        let part = |range, is_sent| if is_sent { range } else { 0..0 };
        [0..self.prefixes, part(keys, content.router_keys), part(aspas, content.aspas)]
    }
}

pub const ASPA_WITHDRAWAL_LEN: usize = 12;

pub fn vrp_len(vrp: &Vrp) -> usize {
    if vrp.is_ipv6() { IPV6_LEN } else { IPV4_LEN }
}

/// The bytes of an ASPA's announcement.
pub fn aspa_len(aspa: &Aspa) -> usize {
    ASPA_WITHDRAWAL_LEN + 4 * aspa.providers().len()
}

/// The bytes of a table with these counts, for ASPAs without providers.
pub fn least_len(counts: Counts) -> usize {
    counts.ipv4 * IPV4_LEN
        + counts.ipv6 * IPV6_LEN
        + counts.router_keys * KEY_LEN
        + counts.aspas * ASPA_WITHDRAWAL_LEN
}

fn withdrawn_aspas(diff: &Diff) -> impl Iterator<Item = &Aspa> {
    diff.removed.aspas().iter().filter(|aspa| !diff.replaces(aspa))
}

/// Encodes in the order that version 2 demands and the others allow.
pub fn encode(diff: &Diff, version: Version) -> Vec<u8> {
    let Diff { added, removed } = diff;
    let mut buffer = Vec::with_capacity(Layout::of(diff, version).len());
    for (added, removed) in added.families().into_iter().zip(removed.families()) {
        for vrp in added.iter().rev() {
            pdu::encode_vrp(version, Action::Announce, vrp, &mut buffer);
        }
        for vrp in removed {
            pdu::encode_vrp(version, Action::Withdraw, vrp, &mut buffer);
        }
    }
    let sent = Content::ALL.within(version);
    if sent.router_keys {
        for (action, table) in [(Action::Announce, added), (Action::Withdraw, removed)] {
            for key in table.keys() {
                Pdu::Payload(action, Record::Key(key.clone())).encode(version, &mut buffer);
            }
        }
    }
    if sent.aspas {
        for aspa in added.aspas() {
            Pdu::Payload(Action::Announce, Record::Aspa(aspa.clone())).encode(version, &mut buffer);
        }
        for aspa in withdrawn_aspas(diff) {
            Pdu::AspaWithdrawal(aspa.customer()).encode(version, &mut buffer);
        }
    }
    buffer
}

/// Finds the place of each part of a full table, so that it need never be in memory but as a blob.
pub struct FullTable {
    version: Version,
    pub layout: Layout,
    ipv4_len: usize,
    /// Of each address family: where the VRPs so far begin, since they are sent in descending
    /// order.
    starts: [usize; 2],
    rest: Diff,
}

impl FullTable {
    /// `rest` has the router keys and ASPAs of the table that has `counts`.
    pub fn new(counts: Counts, rest: Table, version: Version) -> FullTable {
        let ipv4_len = counts.ipv4 * IPV4_LEN;
        let prefixes = ipv4_len + counts.ipv6 * IPV6_LEN;
        let rest = Diff { added: rest, ..Diff::default() };
        let layout = Layout { prefixes, ..Layout::of(&rest, version) };
        FullTable { version, layout, ipv4_len, starts: [ipv4_len, prefixes], rest }
    }

    /// Takes the next VRPs in table order, all of one address family. Gives their offset and bytes.
    pub fn encode_run(&mut self, run: Table) -> io::Result<(usize, Vec<u8>)> {
        let start = &mut self.starts[usize::from(run.counts().ipv6 > 0)];
        let bytes = encode(&Diff { added: run, ..Diff::default() }, self.version);
        *start = start.checked_sub(bytes.len()).ok_or_else(miscounted)?;
        Ok((*start, bytes))
    }

    /// Likewise for the router keys and ASPAs, once all VRPs have been given.
    pub fn encode_rest(&self) -> io::Result<(usize, Vec<u8>)> {
        if self.starts != [0, self.ipv4_len] {
            return Err(miscounted());
        }
        Ok((self.layout.prefixes, encode(&self.rest, self.version)))
    }
}

fn miscounted() -> io::Error {
    io::Error::other("the table has other records than were counted")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{seeded, table};

    fn records(table: &Table, version: Version) -> Vec<Record> {
        let content = Content::ALL.within(version);
        let keys = table.keys().iter().filter(|_| content.router_keys).cloned().map(Record::Key);
        let aspas = table.aspas().iter().filter(|_| content.aspas).cloned().map(Record::Aspa);
        table.vrps().iter().copied().map(Record::Vrp).chain(keys).chain(aspas).collect()
    }

    /// Applies a blob as a router would. Every PDU must change what is held, and no record may come
    /// twice.
    fn apply(held: &mut Vec<Record>, mut blob: &[u8], version: Version) {
        let mut seen = Vec::new();
        let is_of = |record: &Record, customer| match record {
            Record::Aspa(aspa) => aspa.customer() == customer,
            _ => false,
        };
        while !blob.is_empty() {
            assert_eq!(blob[0], u8::from(version));
            let (pdu, len) = Pdu::decode(version, blob).unwrap().unwrap();
            blob = &blob[len..];
            let record = match pdu {
                Pdu::Payload(Action::Announce, record) => {
                    assert!(!held.contains(&record), "duplicate {record:?}");
                    if let Record::Aspa(aspa) = &record {
                        held.retain(|held| !is_of(held, aspa.customer()));
                    }
                    held.push(record.clone());
                    record
                }
                Pdu::Payload(Action::Withdraw, record) => {
                    held.remove(held.iter().position(|held| *held == record).unwrap())
                }
                Pdu::AspaWithdrawal(customer) => {
                    held.remove(held.iter().position(|held| is_of(held, customer)).unwrap())
                }
                other => panic!("{other:?} in a blob"),
            };
            assert!(!seen.contains(&record), "not minimal: {record:?}");
            seen.push(record);
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_table_plus_the_blob_of_a_difference_is_the_other_table(old in table(), new in table()) {
            let diff = old.diff(&new);
            for version in Version::ALL {
                let blob = encode(&diff, version);
                let ranges = Layout::of(&diff, version).ranges(Content::ALL);
                prop_assert_eq!(&ranges.map(|range| &blob[range]).concat(), &blob);
                let mut held = records(&old, version);
                apply(&mut held, &blob, version);
                let wanted = records(&new, version);
                prop_assert_eq!(held.len(), wanted.len());
                prop_assert!(wanted.iter().all(|record| held.contains(record)));
            }
        }
    }
}
