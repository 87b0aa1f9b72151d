//! Snapshots, deltas and the notification (RFC 8182).

use std::fs;

use anyhow::{Context, Result};
use rpki::rrdp::{
    Delta, DeltaElement, DeltaInfo, Hash, NotificationFile, PublishElement, Snapshot,
    UpdateElement, UriAndHash, WithdrawElement,
};
use serde::{Deserialize, Serialize};

use super::Uris;
use super::listing::{Files, Listing};
use super::public::{ARCHIVE, Public};

pub const NOTIFICATION: &str = "notification.xml";
/// Relying parties that are further behind take the snapshot anyway.
const MAX_DELTAS: usize = 100;

/// One publication of the whole repository.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edition {
    pub session: Session,
    pub(super) files: Listing,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Session {
    id: String,
    pub serial: u64,
    snapshot: Document,
    /// The newest first.
    deltas: Vec<Document>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    serial: u64,
    hash: Hash,
    len: usize,
}

impl Document {
    fn write(serial: u64, xml: &[u8], public: &Public) -> Result<Self> {
        let document = Document { serial, hash: Hash::from_data(xml), len: xml.len() };
        public.write_rrdp(&document.path(), xml)?;
        Ok(document)
    }

    /// Named by its content, so that it may be cached for ever.
    fn path(&self) -> String {
        format!("{ARCHIVE}/{}-{}.xml", self.serial, self.hash)
    }
}

impl Session {
    /// Writes the snapshot of `files`, and the delta from `last`. Without `last`, a session starts.
    pub(super) fn advance(
        last: Option<Edition>,
        files: &Files,
        uris: &Uris,
        public: &Public,
    ) -> Result<Self> {
        // A delta cannot be empty.
        let last = match last {
            Some(last)
                if changes(&last.files, files, uris)?.is_empty()
                    && public.rrdp(&last.session.snapshot.path()).exists() =>
            {
                return Ok(last.session);
            }
            last => last,
        };
        let (id, serial) = match &last {
            Some(Edition { session, .. }) => {
                (session.id.parse()?, session.serial.saturating_add(1))
            }
            None => (uuid::Builder::from_random_bytes(random()?).into_uuid(), 1),
        };
        let element = |(path, der): (&String, &bytes::Bytes)| {
            Ok(PublishElement::new(uris.rsync(path)?, der.clone()))
        };
        let mut xml = Vec::new();
        Snapshot::new(id, serial, files.iter().map(element).collect::<Result<_>>()?)
            .write_xml(&mut xml)?;
        let snapshot = Document::write(serial, &xml, public)?;

        let mut deltas = Vec::new();
        if let Some(last) = last {
            xml.clear();
            Delta::new(id, serial, changes(&last.files, files, uris)?).write_xml(&mut xml)?;
            deltas.push(Document::write(serial, &xml, public)?);
            deltas.extend(last.session.deltas);
        }
        // Together the deltas must not be larger than the snapshot (RFC 8182, 3.3.2).
        let mut total = 0usize;
        let is_kept = |delta: &Document| {
            total = total.saturating_add(delta.len);
            total <= snapshot.len && public.rrdp(&delta.path()).exists()
        };
        let deltas = deltas.into_iter().take(MAX_DELTAS).take_while(is_kept).collect();
        Ok(Session { id: id.to_string(), serial, snapshot, deltas })
    }

    /// Whether more may have been announced than the state knows, as after it is restored from a
    /// backup.
    pub(super) fn is_behind(&self, public: &Public) -> bool {
        let xml = fs::read(public.rrdp(NOTIFICATION)).unwrap_or_default();
        !NotificationFile::parse(xml.as_slice()).is_ok_and(|seen| {
            seen.session_id().to_string() == self.id && seen.serial() <= self.serial
        })
    }

    pub(super) fn notification(&self, uris: &Uris) -> Result<Vec<u8>> {
        let snapshot = UriAndHash::new(uris.https(&self.snapshot.path())?, self.snapshot.hash);
        let info = |delta: &Document| {
            Ok(DeltaInfo::new(delta.serial, uris.https(&delta.path())?, delta.hash))
        };
        let deltas = self.deltas.iter().map(info).collect::<Result<_>>()?;
        let mut xml = Vec::new();
        NotificationFile::new(self.id.parse()?, self.serial, snapshot, deltas)
            .write_xml(&mut xml)?;
        Ok(xml)
    }

    /// The files that the notification names, from the public directory.
    pub(super) fn paths(&self) -> impl Iterator<Item = String> {
        self.deltas
            .iter()
            .chain([&self.snapshot])
            .map(|document| format!("rrdp/{}", document.path()))
    }
}

fn changes(old: &Listing, new: &Files, uris: &Uris) -> Result<Vec<DeltaElement>> {
    let mut changes = Vec::new();
    for (path, der) in new {
        match old.get(path) {
            None => changes.push(PublishElement::new(uris.rsync(path)?, der.clone()).into()),
            Some(old) if old.hash.matches(der) => {}
            Some(old) => {
                changes.push(UpdateElement::new(uris.rsync(path)?, old.hash, der.clone()).into())
            }
        }
    }
    for (path, old) in old.iter().filter(|(path, _)| !new.contains_key(*path)) {
        changes.push(WithdrawElement::new(uris.rsync(path)?, old.hash).into());
    }
    Ok(changes)
}

fn random() -> Result<[u8; 16]> {
    let mut bytes = [0; 16];
    aws_lc_rs::rand::fill(&mut bytes).context("cannot get random bytes")?;
    Ok(bytes)
}
