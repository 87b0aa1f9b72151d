//! The files that held views and sources before there was a journal, in container format 1.

use std::path::Path;

use anyhow::{Context, bail};
use serde::Deserialize;

use crate::payload::{Anchor, Dataset, Diff, Entry, Record, Skipped, Timestamp};
use crate::rtr::Serial;
use crate::rtr::router::Position;
use crate::store::container::{Format, HEADER_LEN, Verified};
use crate::store::{OpenError, pdus};
use crate::view::Texts;

const GENERATION: Format = Format { magic: b"vrpd generat", version: 1 };
const SNAPSHOT: Format = Format { magic: b"vrpd snapsho", version: 1 };
const EXCEPTIONS: Format = Format { magic: b"vrpd excepti", version: 1 };
const LEASE: Format = Format { magic: b"vrpd lease\0\0", version: 1 };

/// One serial of a view, with the full table and a delta from every retained serial.
#[derive(Deserialize)]
pub struct Generation {
    /// The first of the block.
    pub session_ids: u16,
    pub serial: Serial,
    pub created: Timestamp,
    pub has_table: bool,
    pub full: Blob,
    /// The newest first.
    pub deltas: Vec<Delta>,
}

/// What leads from an earlier serial to that of its generation.
#[derive(Deserialize)]
pub struct Delta {
    pub from: Serial,
    pub superseded: Timestamp,
    pub blob: Blob,
}

/// Where a response lies in its file, and the bytes that each kind of record takes. In order it
/// holds version 0's prefixes; version 1's prefixes and keys; version 2's prefixes, keys and ASPAs;
/// and the ASPAs that it removes.
#[derive(Deserialize)]
pub struct Blob {
    offset: u32,
    prefixes: u32,
    keys: u32,
    aspas: u32,
    old_aspas: u32,
    #[serde(skip)]
    pub diff: Diff,
}

impl Blob {
    fn read(&mut self, file: &[u8]) -> anyhow::Result<()> {
        let [offset, prefixes, keys, aspas, old_aspas] =
            [self.offset, self.prefixes, self.keys, self.aspas, self.old_aspas].map(|n| n as usize);
        let start = offset + 2 * prefixes + keys;
        let end = start + prefixes + keys + aspas;
        let part = |range| file.get(range).context("its metadata does not fit it");
        let [mut removed, added] = pdus::read_all(part(start..end)?)?;
        removed.aspas = pdus::read_announcements(part(end..end + old_aspas)?)?.into_parts().2;
        self.diff = Diff { added: added.into_table(), removed: removed.into_table() };
        Ok(())
    }
}

pub fn generation(path: &Path) -> Result<Generation, OpenError> {
    let file = Verified::<Generation>::open(path, &GENERATION)?;
    file.read_body(|mut generation, bytes| {
        let deltas = generation.deltas.iter_mut().map(|delta| &mut delta.blob);
        let mut blobs = deltas.chain([&mut generation.full]);
        blobs.try_for_each(|blob| blob.read(bytes))?;
        drop(blobs);
        Ok(generation)
    })
}

/// The last good data of a source.
#[derive(Deserialize)]
pub struct Snapshot {
    pub origin: Origin,
    skipped: Skipped,
    anchors: Vec<String>,
    #[serde(skip)]
    pub data: Dataset,
}

/// Where and when a snapshot's data came from.
#[derive(Deserialize)]
pub struct Origin {
    pub from: String,
    pub built: Timestamp,
    pub revision: String,
}

/// Each entry of the body is `expires (4) | anchor (2) | the record's version 2 announcement`.
pub fn snapshot(path: &Path) -> Result<Snapshot, OpenError> {
    Verified::<Snapshot>::open(path, &SNAPSHOT)?.read_body(|mut snapshot, bytes| {
        let data = &mut snapshot.data;
        let mut bytes = &bytes[HEADER_LEN..];
        while let Some((&[ref expires @ .., a, b], rest)) = bytes.split_first_chunk::<6>() {
            let expires = Timestamp(u32::from_be_bytes(*expires));
            let anchor = Anchor(u16::from_be_bytes([a, b]));
            bytes = rest;
            match pdus::read_one(&mut bytes)?.map(|(_, record)| record) {
                Some(Record::Vrp(vrp)) => {
                    data.vrps.push(Entry { record: vrp.marked_irr(false), anchor, expires })
                }
                Some(Record::Key(record)) => data.keys.push(Entry { record, anchor, expires }),
                Some(Record::Aspa(record)) => data.aspas.push(Entry { record, anchor, expires }),
                None => bail!("an entry is not a record"),
            }
        }
        data.anchors = snapshot.anchors.clone();
        data.skipped = snapshot.skipped.clone();
        data.normalise();
        Ok(snapshot)
    })
}

/// How long an upstream cache's snapshot may be used, and where to resume.
#[derive(Deserialize)]
pub struct Lease {
    pub position: Position,
    /// Of the snapshot that holds the table at `position`.
    pub revision: String,
    pub synced: Timestamp,
    /// Zero after Cache Shutdown.
    pub expires: Timestamp,
}

pub fn lease(path: &Path) -> Result<Lease, OpenError> {
    Verified::open(path, &LEASE).map(|file| file.metadata)
}

/// A view's last good SLURM set.
#[derive(Deserialize)]
pub struct Exceptions {
    pub locations: Vec<String>,
    pub files: Texts,
}

pub fn exceptions(path: &Path) -> Result<Exceptions, OpenError> {
    Verified::open(path, &EXCEPTIONS).map(|file| file.metadata)
}
