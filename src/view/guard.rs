//! The checks between a source's new data and its last good data.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use itertools::Itertools;

use super::{Data, Metadata, SourceSettings, TableInputs};
use crate::config::{OnStale, Percent};
use crate::payload::{Anchor, Aspa, Kind, Now, Packed, RouterKey, Timestamp, Vrp};

/// A smaller source or trust anchor can lose a large share in an ordinary change. The simulation
/// reaches this and the next with few records.
pub const MIN_GUARDED: usize = if cfg!(test) { 6 } else { 1000 };
/// With `allow-empty`, a list with fewer records may become empty.
pub const SHORT_LIST: usize = if cfg!(test) { 4 } else { 100 };

/// Refuses data that would be withdrawn the moment it was served.
pub fn check_age(source: &SourceSettings, data: &Metadata, now: Now) -> Result<()> {
    let from = &data.origin.from;
    if let Some(max_age) = source.max_age.filter(|_| !source.is_upstream)
        && source.on_stale == OnStale::Withdraw
        && data.age(now) >= max_age.0
    {
        let cure = if source.is_drop_in {
            "use -checktime=false"
        } else {
            "raise max-age, or use --ignore-age"
        };
        let built = data.built(now);
        bail!(
            "{from} is too old: made at {built}, more than max-age ({max_age}) ago; {cure} to serve it anyway"
        );
    }
    if source.check_expiry && now.wall >= data.last_expiry && !data.is_empty() {
        let cure = match source.is_drop_in {
            true => "check the validator and this host's clock",
            false => "set check-expiry = false, or use --ignore-age to serve it anyway",
        };
        bail!("every record of {from} has expired, the last at {}; {cure}", data.last_expiry);
    }
    Ok(())
}

/// An update to a source, and the tables that it could take records from.
pub struct Update<'a> {
    pub source: &'a SourceSettings,
    pub old: &'a Data,
    pub new: &'a Data,
    pub change: &'a Packed,
    /// What the source's views would serve without the update.
    pub tables: &'a [TableInputs],
    pub now: Timestamp,
}

/// Records by trust anchor. The key `None` stands for the whole source.
type Tally = BTreeMap<Option<Anchor>, usize>;

impl Update<'_> {
    /// Why the update is not to be taken yet, if there is a reason.
    pub fn reason_to_hold(&self) -> Option<String> {
        let most = self.source.max_shrink?;
        let mut lost = Tally::new();
        self.count_lost::<Vrp>(&mut lost);
        self.count_lost::<RouterKey>(&mut lost);
        self.count_lost::<Aspa>(&mut lost);
        if self.new.metadata.is_empty() {
            let is_short = self.source.allow_empty && self.old.metadata.counts.total() < SHORT_LIST;
            return (!lost.is_empty() && !is_short).then(|| "it empties the source".into());
        }
        let by_anchor =
            lost.iter().filter_map(|(anchor, &lost)| Some((lost, self.anchor_name((*anchor)?)?)));
        let worst =
            by_anchor.max().map(|(lost, name)| format!("; trust anchor {name} lost most ({lost})"));
        // An ordinary update ends here, without a pass over the records.
        lost.retain(|_, &mut lost| exceeds(lost, MIN_GUARDED, most));
        lost.retain(|anchor, _| anchor.is_none_or(|anchor| self.anchor_name(anchor).is_some()));
        if lost.is_empty() {
            return None;
        }
        let mut held = Tally::new();
        self.count_held::<Vrp>(&mut held);
        self.count_held::<RouterKey>(&mut held);
        self.count_held::<Aspa>(&mut held);
        let (anchor, lost, held) = lost
            .into_iter()
            .filter_map(|(anchor, lost)| Some((anchor, lost, *held.get(&anchor)?)))
            .find(|&(_, lost, held)| held >= MIN_GUARDED && exceeds(lost, held, most))?;
        let name = anchor.and_then(|anchor| self.anchor_name(anchor));
        let whose = name.map_or("the source".into(), |name| format!("trust anchor {name}"));
        Some(format!(
            "it removes {lost} of the {held} records of {whose}, more than max-shrink ({most}){}",
            worst.filter(|_| name.is_none()).unwrap_or_default()
        ))
    }

    fn anchor_name(&self, anchor: Anchor) -> Option<&String> {
        self.old.metadata.anchors.get(usize::from(anchor.0))
    }

    /// Records that have expired count on neither side.
    fn is_live(&self, expires: Timestamp) -> bool {
        !self.source.check_expiry || expires > self.now
    }

    /// Counts the old entries of the records that are gone, as far as routers have them.
    fn count_lost<T: Kind>(&self, lost: &mut Tally) {
        let ended = self.change.entries::<T>();
        let ended = ended.filter(|entry| entry.is_removal() || !self.is_live(entry.expires));
        for key in ended.map(|entry| entry.record.key()).dedup() {
            let stays = self.new.records.entries_of::<T>(&key).any(|new| self.is_live(new.expires));
            if !stays && self.tables.iter().any(|table| table.has::<T>(&key)) {
                let old = self.old.records.entries_of::<T>(&key);
                old.filter(|old| self.is_live(old.expires))
                    .for_each(|old| count(lost, old.anchor, 1));
            }
        }
    }

    fn count_held<T: Kind>(&self, held: &mut Tally) {
        let live = self.old.records.entries::<T>().filter(|entry| self.is_live(entry.expires));
        for (run, anchor) in live.map(|entry| entry.anchor).dedup_with_count() {
            count(held, anchor, run);
        }
    }
}

fn count(tally: &mut Tally, anchor: Anchor, entries: usize) {
    *tally.entry(None).or_default() += entries;
    *tally.entry(Some(anchor)).or_default() += entries;
}

fn exceeds(lost: usize, held: usize, most: Percent) -> bool {
    lost * 100 > held * usize::from(most.0)
}
