//! Following an RRDP repository (RFC 8182).

use std::collections::BTreeMap;
use std::io::BufRead;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use rpki::rrdp::{Hash, NotificationFile};
use rpki::uri;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::https::Origin;
use super::rrdp_xml::{self, Change};
use super::{Bounds, Contents};
use crate::store::archive::{Archive, Draft, Sha256};

const MAX_LEAD: u64 = 2;

pub type Replica = Archive<State>;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct State {
    session: String,
    serial: u64,
    /// For the next conditional request.
    revision: String,
    deltas: BTreeMap<u64, Hash>,
}

impl State {
    /// Whether `other` is an earlier state of the same history, as a stale node of a CDN has it.
    fn is_just_ahead_of(&self, other: &State) -> bool {
        let lead = self.serial.saturating_sub(other.serial);
        let agrees = |(serial, hash)| self.deltas.get(serial).is_none_or(|own| own == hash);
        self.session == other.session
            && (1..=MAX_LEAD).contains(&lead)
            // Without a delta in common, a server that was set back looks the same.
            && other.deltas.keys().any(|serial| self.deltas.contains_key(serial))
            && other.deltas.iter().all(agrees)
    }
}

/// The copy of a repository at one serial.
pub struct Copy {
    pub replica: Replica,
    /// Bytes in one object.
    pub most: u64,
}

impl Contents for Copy {
    fn read(&self, uri: &uri::Rsync) -> Result<Bytes> {
        let object = self.replica.get(&name(uri))?;
        Ok(object.with_context(|| format!("it is larger than {} bytes", self.most))?.into())
    }

    fn hash(&self, uri: &uri::Rsync) -> Option<Sha256> {
        self.replica.hash(&name(uri))
    }

    fn serial(&self) -> Option<u64> {
        Some(self.replica.about().serial)
    }
}

/// An object's name in the copy.
fn name(uri: &uri::Rsync) -> String {
    format!("{}/{}/{}", uri.canonical_authority(), uri.module_name(), uri.path())
}

pub fn update(origin: &Origin, deadline: Instant, dir: &Path) -> Result<Replica> {
    let old = Replica::open(dir);
    let known = old.as_ref().map(|old| &*old.about().revision);
    let Some((mut file, revision)) = origin.notification(deadline, known)? else {
        return old.context("there is no copy");
    };
    file.sort_deltas();
    let newest = file.deltas().iter().rev().take(origin.bounds.deltas_remembered);
    let state = State {
        session: file.session_id().to_string(),
        serial: file.serial(),
        revision,
        deltas: newest.map(|delta| (delta.serial(), delta.hash())).collect(),
    };
    let amended = match old {
        Some(old) if *old.about() == state || old.about().is_just_ahead_of(&state) => {
            return Ok(old);
        }
        Some(old) => by_deltas(origin, deadline, &file, &old)
            .inspect_err(|error| log::info!("{}: taking the snapshot: {error:#}", origin.notify))
            .ok(),
        None => None,
    };
    let draft = match amended {
        Some(draft) => draft,
        None => by_snapshot(origin, deadline, &file, dir).context("its snapshot")?,
    };
    draft.commit(&state).with_context(|| format!("cannot write to {}", dir.display()))?;
    Replica::open(dir).with_context(|| format!("cannot read {}", dir.display()))
}

fn by_snapshot(
    origin: &Origin,
    deadline: Instant,
    file: &NotificationFile,
    dir: &Path,
) -> Result<Draft> {
    let mut draft =
        Draft::empty(dir).with_context(|| format!("cannot write to {}", dir.display()))?;
    let mut edit = Edit {
        draft: &mut draft,
        bounds: origin.bounds,
        expected: (file.session_id(), file.serial()),
    };
    origin.file(deadline, file.snapshot(), origin.bounds.download_bytes, |xml| {
        edit.apply(xml, "<snapshot>")
    })?;
    Ok(draft)
}

fn by_deltas(
    origin: &Origin,
    deadline: Instant,
    file: &NotificationFile,
    old: &Replica,
) -> Result<Draft> {
    let (have, bounds) = (old.about(), origin.bounds);
    ensure!(have.session == file.session_id().to_string(), "the session is new");
    for delta in file.deltas() {
        // RFC 9697.
        let is_same = have.deltas.get(&delta.serial()).is_none_or(|hash| *hash == delta.hash());
        ensure!(is_same, "the hash of delta {} has changed", delta.serial());
    }
    let behind = file.serial().checked_sub(have.serial).context("the serial has gone back")?;
    ensure!(behind <= bounds.deltas_applied, "the copy is {behind} deltas behind");
    let needed =
        &file.deltas()[file.deltas().partition_point(|delta| delta.serial() <= have.serial)..];
    let serials = (have.serial..file.serial()).map(|before| before + 1);
    ensure!(
        needed.iter().map(|delta| delta.serial()).eq(serials),
        "the deltas do not lead to the serial"
    );

    // Half the time is kept for the snapshot.
    let deadline = deadline - deadline.saturating_duration_since(Instant::now()) / 2;
    let (mut draft, mut budget) = (old.amend()?, bounds.download_bytes);
    for delta in needed {
        let mut edit =
            Edit { draft: &mut draft, bounds, expected: (file.session_id(), delta.serial()) };
        let len = origin.file(deadline, delta, budget, |xml| edit.apply(xml, "<delta>"));
        budget -= len.with_context(|| format!("delta {}", delta.serial()))?;
    }
    Ok(draft)
}

/// Applies one snapshot or delta to a draft.
struct Edit<'a> {
    draft: &'a mut Draft,
    bounds: &'a Bounds,
    expected: (Uuid, u64),
}

impl Edit<'_> {
    fn apply(&mut self, xml: &mut dyn BufRead, name: &str) -> Result<()> {
        let is_delta = name == "<delta>";
        rrdp_xml::changes(xml, name, self.expected, |change| self.replace(change, is_delta))
    }

    /// RFC 8182 section 3.4.2: `old` must be the hash of what is there.
    fn replace(&mut self, Change { uri, old, new }: Change, is_delta: bool) -> Result<()> {
        // No manifest can list it, so nothing else is lost with it.
        let Ok(uri) = uri.parse::<uri::Rsync>() else {
            log::info!("passing over an RRDP object at {uri:.200?}, which is no rsync URI");
            return Ok(());
        };
        let found = match new {
            Some(object) => {
                let put = self.draft.put(&name(&uri), &object, self.bounds.object_bytes);
                put.context("cannot write to the cache")?
            }
            None => self.draft.remove(&name(&uri)),
        };
        // Of two objects at one URI in a snapshot, the later counts. The manifest has the right
        // hash.
        ensure!(!is_delta || old.is_some() || found.is_none(), "{uri} is published twice");
        ensure!(
            !is_delta || old == found.map(Hash::from),
            "{uri} is not the object that is to be replaced or withdrawn"
        );
        self.bounds.check_repository(self.draft.objects(), self.draft.bytes())?;
        self.bounds.claim(self.draft.dir(), self.draft.disk_bytes())
    }
}
