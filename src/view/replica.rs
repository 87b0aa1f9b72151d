//! A view that serves an upstream cache's table under that cache's session ID and serials.
//!
//! All that a replica gives out follows from what its upstream has said, so all replicas agree.

use std::time::Duration;

use twox_hash::XxHash3_64;

use super::inputs::Touched;
use super::select::Candidate;
use super::update::{Transition, difference};
use super::{Cause, History, Lease, Published, Replication, SourceId, SourceState, Step};
use crate::payload::{Digest, Moment};
use crate::rtr::SessionIds;
use crate::rtr::router::Position;

/// What an upstream's newest table means for the serials that routers hold.
#[derive(Clone, Copy, PartialEq)]
enum Continuity {
    Kept,
    OtherSession,
    /// Under the same session ID, they may now name other tables.
    Broken,
}

/// The upstream to serve. `outage` says for how long the [`wanted`] one has been out of reach.
pub fn choose(candidates: &[Candidate], outage: Duration, delay: Duration) -> Option<SourceId> {
    let served = candidates.iter().find(|source| source.is_served).map(|source| source.id);
    let wanted = wanted(candidates)?;
    if wanted.state == SourceState::Fresh && (wanted.is_served || wanted.is_answering) {
        return Some(wanted.id);
    }
    let is_given_up =
        wanted.state == SourceState::Withdrawn || (outage >= delay && !wanted.is_awaited);
    let last_heard = (wanted.state.is_usable() && !wanted.is_awaited).then_some(wanted.id);
    best(candidates).filter(|_| is_given_up).or(served).or(last_heard)
}

/// A replica stays with the upstream that it has, because each change costs every router a full
/// load.
pub fn wanted(candidates: &[Candidate]) -> Option<&Candidate> {
    let listed = candidates.iter().filter(|source| source.is_listed);
    listed.min_by_key(|source| (!source.is_served, source.preference))
}

/// The preferred one of the upstreams that are answering.
pub fn best(candidates: &[Candidate]) -> Option<SourceId> {
    let is_good = |source: &&Candidate| {
        source.is_listed && source.is_answering && source.state == SourceState::Fresh
    };
    candidates.iter().filter(is_good).min_by_key(|source| source.preference).map(|best| best.id)
}

/// The view's newest serial, which is that of `source`. `leases` are those of all its upstreams.
pub fn follow(
    view: &str,
    source: SourceId,
    leases: &[Lease],
    transition: &Transition,
) -> Option<Published> {
    let Transition { before, after, now, .. } = *transition;
    let stored = after.sources.get(&source)?;
    let metadata = &stored.data.as_ref()?.metadata;
    let lease @ Lease { position, reused, .. } =
        metadata.lease.filter(|lease| lease.max_version.is_some())?;
    let inputs = after.inputs(view, &[source], now.wall, false);
    let standbys = &Vec::from_iter(leases.iter().map(|lease| lease.position));
    let replication = Replication { position, has_own_ids: false, reused };
    let old = before.published(view).and_then(|old| Some((old, old.replication?)));
    let Some((old, old_replication)) = old else {
        let (counts, digest) = inputs.summary();
        return Some(Published {
            session_ids: SessionIds::adopt(position).at(position.serial, standbys),
            serial: position.serial,
            created: now.wall,
            has_table: !metadata.is_empty(),
            counts,
            digest,
            in_use: vec![source],
            cutoff: now.wall,
            marks_irr: false,
            replication: Some(replication),
            history: History::default(),
        });
    };
    let is_failover = old.in_use != [source];
    let mut touched = Touched::default();
    transition.changes.get(&source).into_iter().for_each(|change| touched.add(change));
    let touched = (!is_failover).then_some(touched);
    let diff = difference(&before.served(view), &inputs, touched, old.counts);
    let digest = old.digest.with(&diff);
    let continuity = continuity(old, old_replication, lease, digest, is_failover);
    let mut session_ids = match continuity {
        Continuity::Kept => old.session_ids.clone(),
        _ => SessionIds::adopt(position).after(&old.session_ids),
    };
    let reuses = leases.iter().filter_map(|lease| lease.reused);
    let reuses = reuses.chain((continuity == Continuity::Broken).then_some(position));
    reuses.for_each(|upstream| session_ids.note_reuse(upstream));
    let mut has_own_ids = old_replication.has_own_ids;
    if continuity != Continuity::Kept {
        has_own_ids = session_ids.is_reused();
    }
    if continuity != Continuity::Kept && has_own_ids {
        // Replicas that notice it at the same table come to the same IDs.
        let evidence = (old.session_ids.block(), position, digest);
        let seed = XxHash3_64::oneshot(&serde_json::to_vec(&evidence).unwrap_or_default());
        session_ids = session_ids.derive(seed).after(&session_ids);
    }
    let mut new = Published {
        session_ids: session_ids.at(position.serial, standbys),
        serial: position.serial,
        has_table: !metadata.is_empty(),
        counts: old.counts.with(&diff),
        digest,
        in_use: vec![source],
        replication: Some(Replication { has_own_ids, ..replication }),
        ..old.clone()
    };
    if continuity != Continuity::Kept || new.serial != old.serial {
        let name = stored.settings.name.clone();
        let cause = if is_failover { Cause::Selection(vec![name]) } else { Cause::Source(name) };
        let mut causes = vec![cause];
        if continuity != Continuity::Kept {
            causes.push(Cause::NewSession);
            new.history.truncate(0);
        }
        new.created = now.wall;
        new.history.push(Step { from: old.serial, time: Moment::of(now), causes, diff });
        // A serial that lies ahead is kept too, since it shows a reuse.
        new.history.prune(None, transition.retention, now);
    }
    Some(new)
}

fn continuity(
    old: &Published,
    replication: Replication,
    new: Lease,
    digest: Digest,
    is_failover: bool,
) -> Continuity {
    let Position { version, session, serial } = new.position;
    let is_small = serial.is_small() || old.serial.is_small();
    if (version, session) != (replication.position.version, replication.position.session) {
        let is_same_block = SessionIds::adopt(new.position).is_same_block(&old.session_ids);
        return if is_same_block && is_small {
            Continuity::Broken
        } else {
            Continuity::OtherSession
        };
    }
    let is_kept = match old.history.digest_of(serial, old.serial, old.digest) {
        Some(known) => known == digest,
        None => !is_small || (!is_failover && serial.since(old.serial) < 1 << 31),
    };
    let is_contradicted = new.reused.is_some_and(|reused| {
        reused.session == session && (is_failover || Some(reused) != replication.reused)
    });
    if is_kept && !is_contradicted { Continuity::Kept } else { Continuity::Broken }
}
