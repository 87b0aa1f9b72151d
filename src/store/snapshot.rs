//! A snapshot: the last good data of one source.
//! Each entry of the body is `expires (4) | anchor (2) | the record's version 2 announcement`.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Stamp;
use super::file::{self, Format, OpenError, Verified, Writer};
use crate::payload::{Anchor, Counts, Dataset, Entry, Record, Skipped, Timestamp};
use crate::rtr::Version;
use crate::rtr::pdu::{self, Action, Header, Kind, Pdu};

const FORMAT: Format = Format { magic: b"vrpd snapsho", version: 1 };

/// Where and when a snapshot's data came from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The source's `from`, as it is shown.
    pub from: String,
    /// The data's own timestamp, else its modification time.
    pub built: Timestamp,
    /// What tells the source, next time, that nothing has changed.
    pub revision: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metadata {
    pub origin: Origin,
    pub counts: Counts,
    pub skipped: Skipped,
    /// When the last record expires.
    pub last_expiry: Timestamp,
    anchors: Vec<String>,
}

pub struct Snapshot(Verified<Metadata>);

impl Snapshot {
    pub fn open(path: &Path) -> Result<Snapshot, OpenError> {
        Verified::open(path, &FORMAT).map(Snapshot)
    }

    pub fn metadata(&self) -> &Metadata {
        &self.0.metadata
    }

    pub fn dataset(&self) -> Result<Dataset, OpenError> {
        let Metadata { origin, skipped, anchors, .. } = self.metadata().clone();
        let mut data =
            Dataset { anchors, skipped, generated: Some(origin.built), ..Dataset::default() };
        let mut bytes = &self.0.bytes()[file::HEADER_LEN..];
        data.vrps.reserve(bytes.len() / (6 + pdu::IPV4_LEN));
        let cut = || OpenError::damaged("an entry is cut");
        while let Some((&[ref expires @ .., a, b], rest)) = bytes.split_first_chunk::<6>() {
            let (expires, anchor) =
                (Timestamp(u32::from_be_bytes(*expires)), Anchor(u16::from_be_bytes([a, b])));
            let header = Header::read(rest).ok_or_else(cut)?;
            let kind = header.check(Version::V2).map_err(OpenError::damaged)?;
            let one;
            (one, bytes) = rest.split_at_checked(header.len).ok_or_else(cut)?;
            if let Kind::Ipv4Prefix | Kind::Ipv6Prefix = kind {
                let (_, record) = pdu::decode_vrp(one).map_err(OpenError::damaged)?;
                data.vrps.push(Entry { record, anchor, expires });
                continue;
            }
            match Pdu::decode(Version::V2, one).map_err(OpenError::damaged)? {
                Some((Pdu::Payload(_, Record::Key(record)), _)) => {
                    data.keys.push(Entry { record, anchor, expires })
                }
                Some((Pdu::Payload(_, Record::Aspa(record)), _)) => {
                    data.aspas.push(Entry { record, anchor, expires })
                }
                _ => return Err(OpenError::damaged("an entry is not a record")),
            }
        }
        Ok(data)
    }
}

impl Metadata {
    /// `data` must be normalised.
    pub fn of(data: &Dataset, origin: Origin) -> Metadata {
        Metadata {
            origin,
            counts: data.counts(),
            skipped: data.skipped.clone(),
            last_expiry: data.expiries().max().unwrap_or(Timestamp::NEVER),
            anchors: data.anchors.clone(),
        }
    }
}

pub fn write(path: &Path, data: &Dataset, metadata: &Metadata) -> io::Result<Stamp> {
    #[inline]
    fn entry<T>(
        out: &mut Writer,
        entry: &Entry<T>,
        encode: impl FnOnce(&T, &mut Vec<u8>),
    ) -> io::Result<()> {
        out.append(|out| {
            out.extend_from_slice(&entry.expires.0.to_be_bytes());
            out.extend_from_slice(&entry.anchor.0.to_be_bytes());
            encode(&entry.record, out);
        })
    }
    let announce =
        |record, out: &mut Vec<u8>| Pdu::Payload(Action::Announce, record).encode(Version::V2, out);
    let mut out = Writer::create(path, &FORMAT)?;
    for vrp in &data.vrps {
        entry(&mut out, vrp, |vrp, out| pdu::encode_vrp(Version::V2, Action::Announce, vrp, out))?;
    }
    for key in &data.keys {
        entry(&mut out, key, |key, out| announce(Record::Key(key.clone()), out))?;
    }
    for aspa in &data.aspas {
        entry(&mut out, aspa, |aspa, out| announce(Record::Aspa(aspa.clone()), out))?;
    }
    out.commit(metadata)
}
