//! A generation: one serial of a view, with the full table and a delta from every retained serial.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Duration;

use memmap2::Mmap;
use serde::{Deserialize, Serialize};

use super::Stamp;
use super::blob::Blob;
use super::file::{self, Format, OpenError, Verified, Writer};
use crate::payload::{Counts, Diff, Table, Timestamp};
use crate::rtr::cache::{Body, Offer};
use crate::rtr::{Serial, SessionIds};
use crate::sys;

#[cfg(test)]
mod tests;

const FORMAT: Format = Format { magic: b"vrpd generat", version: 1 };
/// A little more than a day of updates every minute.
const MAX_DELTAS: usize = 1500;
/// A delta this small is kept even if the table is smaller, because a Cache Reset upsets routers.
const SMALL_DELTA: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metadata {
    /// Random; also the first bytes of the body, so that the server can tell that it opened this
    /// very file.
    id: u64,
    pub session_ids: SessionIds,
    pub serial: Serial,
    pub created: Timestamp,
    /// False for the empty generation that withdraws all once no source is usable.
    pub has_table: bool,
    pub counts: Counts,
    pub full: Blob,
    /// Newest first.
    pub deltas: Vec<Delta>,
    /// Of the file as it was written or checked, and so not in the file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stamp: Option<Stamp>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub from: Serial,
    pub superseded: Timestamp,
    pub announcements: usize,
    pub withdrawals: usize,
    pub blob: Blob,
}

impl Metadata {
    pub fn blob(&self, body: Body) -> Option<&Blob> {
        match body {
            Body::Full => Some(&self.full),
            Body::Since(from) => self.delta(from).map(|delta| &delta.blob),
            Body::Unchanged => None,
        }
    }

    pub fn delta(&self, from: Serial) -> Option<&Delta> {
        self.deltas.iter().find(|delta| delta.from == from)
    }

    pub fn is_same_generation(&self, other: &Metadata) -> bool {
        self.id == other.id
    }

    fn fits(&self, file: &[u8]) -> bool {
        let mut blobs = self.deltas.iter().map(|delta| &delta.blob).chain([&self.full]);
        blobs.all(|blob| blob.end().is_some_and(|end| end <= file.len()))
            && file.get(file::HEADER_LEN..file::HEADER_LEN + 8) == Some(&self.id.to_be_bytes())
    }
}

impl Offer for Metadata {
    fn session_ids(&self) -> SessionIds {
        self.session_ids
    }

    fn serial(&self) -> Serial {
        self.serial
    }

    fn has_table(&self) -> bool {
        self.has_table
    }

    fn has_delta(&self, from: Serial) -> bool {
        self.delta(from).is_some()
    }
}

/// A generation as the server holds it: mapped, and never read but to be sent.
pub struct Mapped {
    pub metadata: Metadata,
    pub file: File,
    map: Mmap,
    has_faulted: Cell<bool>,
}

impl Mapped {
    /// Maps the file that a worker has vouched for, or nothing if it has been replaced or harmed
    /// since.
    pub fn open(path: &Path, metadata: Metadata) -> io::Result<Option<Mapped>> {
        let file = File::open(path)?;
        if Some(Stamp::of(&file)?) != metadata.stamp {
            return Ok(None);
        }
        let map = sys::map(&file)?;
        let mapped = Mapped { metadata, file, map, has_faulted: Cell::new(false) };
        Ok(mapped.read(|bytes| mapped.metadata.fits(bytes))?.then_some(mapped))
    }

    /// Fails, rather than the process, if the file has been cut short or cannot be read.
    pub fn read<T>(&self, read: impl FnOnce(&[u8]) -> T) -> io::Result<T> {
        let value = (!self.has_faulted.get())
            .then(|| sys::shielded(&self.map, || read(&self.map)))
            .flatten();
        self.has_faulted.set(value.is_none());
        value.ok_or_else(|| io::Error::other("the generation's file can no longer be read"))
    }

    /// Lets go of the pages that SSH and TLS have read, so that the kernel may reclaim them as
    /// plain cache.
    pub fn rest(&self) {
        sys::unmap_pages(&self.map);
    }

    /// vrpd never writes to a generation twice, so any change is damage.
    pub fn is_intact(&self) -> bool {
        !self.has_faulted.get() && Stamp::of(&self.file).ok() == self.metadata.stamp
    }
}

/// A generation as a worker holds it, checked from end to end.
pub struct Stored(Verified<Metadata>);

impl Stored {
    pub fn open(path: &Path) -> Result<Stored, OpenError> {
        let mut stored = Verified::<Metadata>::open(path, &FORMAT)?;
        stored.metadata.stamp = Some(stored.stamp);
        if !stored.metadata.fits(stored.bytes()) {
            return Err(OpenError::damaged("its manifest does not fit it"));
        }
        // Its writer may have died between the rename and making that durable.
        let _ = file::sync_entry(path);
        Ok(Stored(stored))
    }

    pub fn metadata(&self) -> &Metadata {
        &self.0.metadata
    }

    pub fn table(&self) -> Result<Table, OpenError> {
        Ok(self.read(&self.metadata().full)?.added)
    }

    fn read(&self, blob: &Blob) -> Result<Diff, OpenError> {
        blob.read(self.0.bytes())
    }
}

/// How much history a generation keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub age: Duration,
    /// For all deltas together, in one protocol version. The newest is kept whatever this says.
    pub bytes: usize,
}

/// What a new generation follows.
pub enum Lineage<'a> {
    Start(SessionIds, Serial),
    After(&'a Stored),
}

/// Writes the next generation durably, unless routers would see no change.
/// Without a table, it is the one that withdraws everything.
pub fn publish(
    path: &Path,
    lineage: Lineage,
    table: Option<Table>,
    retention: Retention,
    now: Timestamp,
) -> Result<Option<Metadata>, OpenError> {
    let has_table = table.is_some();
    let table = table.unwrap_or_default();
    let (session_ids, serial, past) = match lineage {
        Lineage::Start(session_ids, serial) => (session_ids, serial, None),
        Lineage::After(previous) => {
            let (old, step) = (previous.metadata(), previous.table()?.diff(&table));
            if step.is_empty() && old.has_table == has_table {
                return Ok(None);
            }
            (old.session_ids, old.serial.next(), Some((previous, step)))
        }
    };
    let (id, counts) = (fastrand::u64(..), table.counts());
    let mut out = Writer::create(path, &FORMAT).map_err(OpenError::Io)?;
    out.append(|out| out.extend(id.to_be_bytes())).map_err(OpenError::Io)?;
    let full =
        Blob::write(&mut out, &Diff { added: table, ..Diff::default() }).map_err(OpenError::Io)?;
    let mut metadata = Metadata {
        id,
        session_ids,
        serial,
        created: now,
        has_table,
        counts,
        full,
        deltas: vec![],
        stamp: None,
    };
    if let Some((previous, step)) = past {
        write_deltas(&mut out, &mut metadata, previous, &step, retention)?;
    }
    metadata.stamp = Some(out.commit(&metadata).map_err(OpenError::Io)?);
    Ok(Some(metadata))
}

fn write_deltas(
    out: &mut Writer,
    new: &mut Metadata,
    previous: &Stored,
    step: &Diff,
    retention: Retention,
) -> Result<(), OpenError> {
    let (now, old) = (new.created, previous.metadata());
    // Where there is no table to load instead, only a delta can carry the withdrawals.
    let largest = if new.counts == Counts::default() {
        usize::MAX
    } else {
        new.full.response_len().max(SMALL_DELTA)
    };
    let older = old.deltas.iter().filter(|delta| now.since(delta.superseded) <= retention.age);
    let older = older
        .map(|delta| Ok((delta.from, delta.superseded, previous.read(&delta.blob)?.then(step))));
    let mut total = 0;
    for candidate in [Ok((old.serial, now, step.clone()))].into_iter().chain(older).take(MAX_DELTAS)
    {
        let (from, superseded, diff) = candidate?;
        let len = response_len(&diff);
        if len > largest {
            continue;
        }
        total += len;
        if total > retention.bytes && !new.deltas.is_empty() {
            break;
        }
        let blob = Blob::write(out, &diff).map_err(OpenError::Io)?;
        let (announcements, withdrawals) = (diff.added.len(), diff.withdrawals());
        new.deltas.push(Delta { from, superseded, announcements, withdrawals, blob });
    }
    Ok(())
}

/// The bytes that a version 2 router would be sent.
fn response_len(diff: &Diff) -> usize {
    use crate::rtr::pdu::{IPV4_LEN, IPV6_LEN};
    let fixed =
        |counts: Counts| counts.ipv4 * IPV4_LEN + counts.ipv6 * IPV6_LEN + counts.router_keys * 123;
    let announced: usize =
        diff.added.aspas().iter().map(|aspa| 12 + 4 * aspa.providers().len()).sum();
    let withdrawn = diff.removed.aspas().iter().filter(|aspa| !diff.replaces(aspa)).count();
    fixed(diff.added.counts()) + fixed(diff.removed.counts()) + announced + 12 * withdrawn
}
