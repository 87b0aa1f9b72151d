//! One response's records, encoded once for each protocol version.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::file::{OpenError, Writer};
use crate::payload::{Aspa, Diff, Record, RouterKey, Table, Vrp};
use crate::rtr::pdu::{self, Action, Header, Kind, Pdu};
use crate::rtr::{Content, Version};

/// Where a blob lies in its file, and the bytes that each kind of record takes. In order it holds:
/// version 0's prefixes; version 1's prefixes and keys; version 2's prefixes, keys and ASPAs;
/// and, never sent, the ASPAs that it removes, whose providers a withdrawal does not name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    offset: usize,
    prefixes: usize,
    keys: usize,
    aspas: usize,
    old_aspas: usize,
}

impl Blob {
    /// The parts of the file that make a response, in order. Some may be empty.
    pub fn ranges(&self, version: Version, content: Content) -> [Range<usize>; 3] {
        let start = self.offset
            + match version {
                Version::V0 => 0,
                Version::V1 => self.prefixes,
                Version::V2 => 2 * self.prefixes + self.keys,
            };
        let (keys, aspas) = (start + self.prefixes, start + self.prefixes + self.keys);
        let sent = content.within(version);
        let part = |start, len, is_sent| if is_sent { start..start + len } else { 0..0 };
        [start..keys, part(keys, self.keys, sent.router_keys), part(aspas, self.aspas, sent.aspas)]
    }

    /// The bytes that a version 2 router is sent.
    pub fn response_len(&self) -> usize {
        self.prefixes + self.keys + self.aspas
    }

    /// Where the blob ends, unless its figures are absurd.
    pub(super) fn end(&self) -> Option<usize> {
        let Blob { offset, prefixes, keys, aspas, old_aspas } = *self;
        [prefixes, prefixes, prefixes, keys, keys, aspas, old_aspas]
            .into_iter()
            .try_fold(offset, usize::checked_add)
    }

    /// Encodes in the order that version 2 demands and the others allow.
    pub(super) fn write(out: &mut Writer, diff: &Diff) -> io::Result<Blob> {
        let Diff { added, removed } = diff;
        let mut blob = Blob { offset: out.offset(), prefixes: 0, keys: 0, aspas: 0, old_aspas: 0 };
        let announce = |record| Pdu::Payload(Action::Announce, record);
        for version in Version::ALL {
            let start = out.offset();
            for (added, removed) in added.families().into_iter().zip(removed.families()) {
                for vrp in added.iter().rev() {
                    out.append(|out| pdu::encode_vrp(version, Action::Announce, vrp, out))?;
                }
                for vrp in removed {
                    out.append(|out| pdu::encode_vrp(version, Action::Withdraw, vrp, out))?;
                }
            }
            blob.prefixes = out.offset() - start;
            if version >= Version::V1 {
                let keys = added.keys().iter().map(|key| announce(Record::Key(key.clone())));
                let gone = removed
                    .keys()
                    .iter()
                    .map(|key| Pdu::Payload(Action::Withdraw, Record::Key(key.clone())));
                blob.keys = write_pdus(out, version, keys.chain(gone))?;
            }
        }
        let aspas =
            |table: &Table| table.aspas().to_vec().into_iter().map(Record::Aspa).map(announce);
        let gone = removed.aspas().iter().filter(|aspa| !diff.replaces(aspa));
        let gone = gone.map(|aspa| Pdu::AspaWithdrawal(aspa.customer()));
        blob.aspas = write_pdus(out, Version::V2, aspas(added).chain(gone))?;
        blob.old_aspas = write_pdus(out, Version::V2, aspas(removed))?;
        Ok(blob)
    }

    /// `file` must reach to [`Blob::end`].
    pub(super) fn read(&self, file: &[u8]) -> Result<Diff, OpenError> {
        let [prefixes, _, aspas] = self.ranges(Version::V2, Content::ALL);
        let [mut removed, mut added] = read_pdus(&file[prefixes.start..aspas.end])?;
        let [_, old] = read_pdus(&file[aspas.end..aspas.end + self.old_aspas])?;
        removed.2 = old.2;
        let ipv6 = added.0.partition_point(|vrp| !vrp.is_ipv6());
        added.0[..ipv6].reverse();
        added.0[ipv6..].reverse();
        let [added, removed] =
            [added, removed].map(|(vrps, keys, aspas)| Table::new(vrps, keys, aspas));
        Ok(Diff { added, removed })
    }
}

fn write_pdus(
    out: &mut Writer,
    version: Version,
    pdus: impl Iterator<Item = Pdu>,
) -> io::Result<usize> {
    let start = out.offset();
    for pdu in pdus {
        out.append(|out| pdu.encode(version, out))?;
    }
    Ok(out.offset() - start)
}

type Lists = (Vec<Vrp>, Vec<RouterKey>, Vec<Aspa>);

/// The withdrawn and the announced records.
fn read_pdus(mut bytes: &[u8]) -> Result<[Lists; 2], OpenError> {
    let mut lists: [Lists; 2] = Default::default();
    lists[Action::Announce as usize].0.reserve(bytes.len() / pdu::IPV4_LEN);
    while let Some(header) = Header::read(bytes) {
        let kind = header.check(Version::V2).map_err(OpenError::damaged)?;
        let (one, rest) =
            bytes.split_at_checked(header.len).ok_or_else(|| OpenError::damaged("a PDU is cut"))?;
        bytes = rest;
        if let Kind::Ipv4Prefix | Kind::Ipv6Prefix = kind {
            let (action, vrp) = pdu::decode_vrp(one).map_err(OpenError::damaged)?;
            lists[action as usize].0.push(vrp);
            continue;
        }
        match Pdu::decode(Version::V2, one).map_err(OpenError::damaged)? {
            Some((Pdu::Payload(action, Record::Key(key)), _)) => lists[action as usize].1.push(key),
            Some((Pdu::Payload(action, Record::Aspa(aspa)), _)) => {
                lists[action as usize].2.push(aspa)
            }
            Some((Pdu::AspaWithdrawal(_), _)) => {}
            _ => return Err(OpenError::damaged("a PDU is not a record")),
        }
    }
    Ok(lists)
}
