//! Bringing one view to its next table, at the cost of what has changed.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::inputs::{Input, Touched};
use super::settings::Retention;
use super::{Cause, History, Published, SourceId, State, Step, TableInputs, ViewSettings};
use crate::payload::{Aspa, Counts, Diff, Kind, Moment, Now, Packed, RouterKey, Timestamp, Vrp};
use crate::rtr::{Serial, SessionIds};

/// Records that expire within this long of the last batch wait for the next one.
pub const EXPIRY_BATCH: Duration = Duration::from_secs(30);

/// What one step of the machine has done to the sources and the SLURM sets.
pub struct Transition<'a> {
    pub before: &'a State,
    pub after: &'a State,
    /// Of the sources that had data and have taken new data.
    pub changes: &'a BTreeMap<SourceId, Packed>,
    pub retention: Retention,
    pub now: Now,
}

/// What makes a view's next serial, and is known in this run only.
#[derive(Default)]
pub struct Publisher {
    /// No record in the table expires earlier. Zero while that is unknown.
    next_expiry: Timestamp,
    last_batch: Option<Moment>,
    /// False while another copy of this history may be about to use the same serials.
    is_sole_author: bool,
}

/// The sources that a table is to be made of, or none if it is to be withdrawn.
pub type Choice = Option<Vec<SourceId>>;

impl Publisher {
    /// Makes the next serial jump, and the next expiry prompt.
    pub fn doubt_continuity(&mut self) {
        self.last_batch = None;
        self.is_sole_author = false;
    }

    /// The view's newest serial after the transition. `is_paused` keeps records from expiring.
    pub fn update(
        &mut self,
        view: &ViewSettings,
        choice: Choice,
        is_paused: bool,
        transition: &Transition,
        random: &mut Rng,
    ) -> Option<Published> {
        let Transition { before, after, now, .. } = *transition;
        let has_table = choice.is_some();
        let in_use = choice.unwrap_or_default();
        // A view that has been a replica must not make serials under its upstream's session IDs.
        let Some(old) = before.published(&view.name).filter(|old| old.replication.is_none()) else {
            let inputs = after.inputs(&view.name, &in_use, now.wall, view.marks_irr);
            return has_table.then(|| self.first(&inputs, in_use, random));
        };
        if !has_table && !old.has_table {
            return Some(old.clone());
        }
        let old_inputs = before.served(&view.name);
        let mut new_inputs = match has_table {
            true => after.inputs(&view.name, &in_use, old.cutoff, view.marks_irr),
            false => TableInputs::default(),
        };
        let mut causes = Vec::new();
        if in_use != old.in_use || has_table != old.has_table {
            let names = new_inputs.sources.iter().map(|source| source.name.clone());
            let selection = Cause::Selection(names.collect());
            let is_copy =
                |id: &SourceId| before.sources.get(id).is_some_and(|own| own.is_frozen_copy);
            let freeze =
                after.views.get(&view.name).and_then(|view| view.overrides.freeze.as_ref());
            causes.push(match freeze {
                Some(freeze) if freeze.rolled_back_to.is_some() => Cause::Rollback,
                None if old.in_use.iter().any(is_copy) => Cause::Resume,
                _ => selection,
            });
        } else if !old_inputs
            .sources
            .iter()
            .map(treatment)
            .eq(new_inputs.sources.iter().map(treatment))
        {
            causes.push(Cause::Configuration);
        }
        if has_table && old.has_table && old_inputs.slurm != new_inputs.slurm {
            let is_edit = old_inputs.slurm.locations != new_inputs.slurm.locations;
            causes.push(if is_edit { Cause::Slurm } else { Cause::Exception });
        }
        let is_rebuilt = !causes.is_empty();
        let mut touched = Touched::default();
        for (id, source) in in_use.iter().zip(&new_inputs.sources) {
            if let Some(change) = transition.changes.get(id).filter(|change| !change.is_empty()) {
                causes.push(Cause::Source(source.name.clone()));
                touched.add(change);
                if source.check_expiry {
                    self.next_expiry = self.next_expiry.min(first_expiry(change, old.cutoff));
                }
            }
        }
        if is_rebuilt {
            self.next_expiry = Timestamp(0);
        }
        if !is_paused && (!causes.is_empty() || self.is_batch_due(old.cutoff, now)) {
            new_inputs.cutoff = now.wall;
            causes.extend(self.expire(&new_inputs, old.cutoff, now, &mut touched));
        }
        let touched = (!is_rebuilt).then_some(touched);
        let diff = difference(&old_inputs, &new_inputs, touched, old.counts);
        let mut new = Published { has_table, in_use, cutoff: new_inputs.cutoff, ..old.clone() };
        if !diff.is_empty() || has_table != old.has_table {
            self.advance(&mut new, diff, causes, now, random);
            new.history.prune(Some(new.serial), transition.retention, now);
        }
        Some(new)
    }

    fn first(
        &mut self,
        inputs: &TableInputs,
        in_use: Vec<SourceId>,
        random: &mut Rng,
    ) -> Published {
        let (counts, digest) = inputs.summary();
        self.next_expiry = Timestamp(0);
        self.is_sole_author = true;
        Published {
            session_ids: SessionIds::random(random),
            serial: Serial::random(random),
            created: inputs.cutoff,
            has_table: true,
            counts,
            digest,
            in_use,
            cutoff: inputs.cutoff,
            marks_irr: inputs.marks_irr,
            replication: None,
            history: History::default(),
        }
    }

    fn is_batch_due(&self, cutoff: Timestamp, now: Now) -> bool {
        let has_rested = self.last_batch.is_none_or(|last| last.age(now) >= EXPIRY_BATCH);
        now.wall < cutoff || (now.wall >= self.next_expiry && has_rested)
    }

    /// Adds the records that expire, or return because the clock has been set back.
    fn expire(
        &mut self,
        inputs: &TableInputs,
        old_cutoff: Timestamp,
        now: Now,
        touched: &mut Touched,
    ) -> Option<Cause> {
        if (old_cutoff..self.next_expiry).contains(&inputs.cutoff) {
            return None;
        }
        let known = touched.len();
        self.next_expiry = inputs.add_expiring(old_cutoff, touched);
        if touched.len() == known {
            return None;
        }
        self.last_batch = Some(Moment::of(now));
        Some(Cause::Expiry)
    }

    fn advance(
        &mut self,
        published: &mut Published,
        diff: Diff,
        causes: Vec<Cause>,
        now: Now,
        random: &mut Rng,
    ) {
        let from = published.serial;
        // State may have been restored from a backup, or cloned. A random gap keeps the copies from
        // giving one serial to two tables, and to a router it is a gap like any other.
        if std::mem::replace(&mut self.is_sole_author, true) {
            published.serial = from.next();
            published.session_ids.advance();
        } else {
            published.serial = from.jump(random);
            published.session_ids.jump(random);
        }
        published.created = now.wall;
        published.counts = published.counts.with(&diff);
        published.digest = published.digest.with(&diff);
        published.history.push(Step { from, time: Moment::of(now), causes, diff });
    }
}

/// Only the `touched` records can differ, if that is known. The old table has `counts`.
pub fn difference(
    old: &TableInputs,
    new: &TableInputs,
    touched: Option<Touched>,
    counts: Counts,
) -> Diff {
    // Searching for each record is slower than one pass if they are many.
    match touched.filter(|touched| touched.len() <= (counts.total() / 16).max(16)) {
        Some(touched) => old.diff_within(new, touched),
        None => old.table().diff(&new.table()),
    }
}

/// The settings that decide what a source's records become in a table.
fn treatment(source: &Input) -> (bool, bool) {
    (source.check_expiry, source.is_irr)
}

/// The first time after `cutoff` at which an entry of the change expires.
fn first_expiry(change: &Packed, cutoff: Timestamp) -> Timestamp {
    fn times<T: Kind>(change: &Packed) -> impl Iterator<Item = Timestamp> {
        change.entries::<T>().map(|entry| entry.expires)
    }
    let all = times::<Vrp>(change).chain(times::<RouterKey>(change)).chain(times::<Aspa>(change));
    all.filter(|&expires| expires > cutoff).min().unwrap_or(Timestamp::NEVER)
}
