//! Signing what is new or old, and putting it before the relying parties.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use rpki::rrdp::Hash;

use super::instance::Period;
use super::listing::{Files, Listed, Listing};
use super::public::Public;
use super::renewal::{self, RENEWAL};
use super::rrdp::{Edition, NOTIFICATION, Session};
use super::{Home, State};
use crate::payload::Timestamp;

/// How far times are set back, for relying parties whose clocks are slow.
pub const SKEW: Duration = Duration::from_secs(300);

/// How to publish.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// How long manifests and CRLs last.
    pub valid_for: Duration,
    /// How long trees, snapshots and deltas stay after they have gone out of use.
    pub grace: Duration,
    /// Also says that the clock is right, whatever the last publication's date.
    pub is_new_session: bool,
}

impl Schedule {
    pub fn check(&self) -> Result<()> {
        ensure!(
            (Duration::from_secs(60)..=RENEWAL).contains(&self.valid_for),
            "--valid-for must be 1m to 180d"
        );
        Ok(())
    }
}

/// Signs, saves, and writes the authority's own repository if it has one.
pub fn publish(home: &Home, state: &mut State, schedule: &Schedule) -> Result<()> {
    let from = this_update(state.period.map(|last| last.from), schedule)?;
    let period = Period { from, until: Timestamp::now() + schedule.valid_for };
    state.advance_rollovers(Timestamp::now());
    state.distribute(|| home.new_key())?;
    renewal::sign_all(home, state, period)?;
    state.period = Some(period);
    state.edited = None;
    write(home, state, schedule, from)
}

/// Files are first written under names that nobody knows, then the state is saved, and only then
/// are they announced. So wherever this is cut short, no serial or manifest number is ever seen
/// with two contents. New files get the time `date`.
pub(super) fn write(
    home: &Home,
    state: &mut State,
    schedule: &Schedule,
    date: Timestamp,
) -> Result<()> {
    state.is_announced = false;
    let Some(uris) = state.uris.clone() else { return home.save(state) };
    let files = state.files();
    let public = Public::new(home.public());
    let last = state.edition.take();
    let listing = list(&files, last.as_ref().map(|last| &last.files), date);
    let last = last.filter(|last| !schedule.is_new_session && !last.session.is_behind(&public));
    let session = Session::advance(last, &files, &uris, &public)?;
    let anchor = state.anchor().map(|anchor| anchor.certificate_file.clone());
    let tree = public.write_tree(session.serial, &uris, &files, &listing, anchor.as_deref())?;
    let notification = session.notification(&uris)?;
    let in_use: Vec<_> = session.paths().chain([tree.clone()]).collect();
    state.edition = Some(Edition { session, files: listing });
    home.save(state)?;

    home.write_tal(state)?;
    public.switch_to(&tree)?;
    anchor.iter().try_for_each(|anchor| public.write_rrdp(anchor, &files[anchor]))?;
    public.write_rrdp(NOTIFICATION, &notification)?;
    state.note_announced(Timestamp::now());
    public.prune(&in_use, &mut state.retired, schedule.grace)?;
    home.save(state)
}

/// Relying parties take a manifest whose thisUpdate has not risen for a replay (RFC 9286, 4.2.1).
/// One that is dated in the future they have never taken, so that date need not be passed.
fn this_update(last: Option<Timestamp>, schedule: &Schedule) -> Result<Timestamp> {
    let now = Timestamp::now();
    let Some(last) = last else { return Ok(now - SKEW) };
    if last > now {
        ensure!(
            schedule.is_new_session,
            "the clock says {now}, which is before the last publication, dated {last}; if the clock \
             is right now, run `vrpd ca publish --new-session`"
        );
        return Ok(now);
    }
    if last == now {
        sleep(Duration::from_secs(1));
    }
    Ok((now - SKEW).max(last + Duration::from_secs(1)))
}

/// rsync takes a file of the same size and time for unchanged, so a changed one never keeps its
/// time.
fn list(files: &Files, last: Option<&Listing>, date: Timestamp) -> Listing {
    let entry = |(path, der): (&String, &bytes::Bytes)| {
        let hash = Hash::from_data(der);
        let since = match last.and_then(|last| last.get(path)) {
            Some(old) if old.hash == hash => old.since,
            Some(old) if old.since >= date && old.since < date + 2 * SKEW => {
                old.since + Duration::from_secs(1)
            }
            _ => date,
        };
        (path.clone(), Listed { hash, since })
    };
    files.iter().map(entry).collect()
}
