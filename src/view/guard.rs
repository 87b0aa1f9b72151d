//! The checks between a source's new data and its snapshot.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, bail};

use crate::config::{OnStale, Percent, Source};
use crate::payload::{Anchor, Dataset, Entry, Timestamp};
use crate::store::snapshot::{Metadata, Origin, Snapshot};

/// A smaller source or trust anchor can lose a large share in an ordinary change.
const MIN_GUARDED: usize = 1000;

/// A date in the future must not keep dead data fresh, so it counts as the moment of its first
/// sight.
pub fn credible_date(new: &Origin, old: Option<&Origin>, now: Timestamp) -> Timestamp {
    match old {
        Some(old) if old.revision == new.revision => new.built.min(old.built),
        // It is our clock that is behind. Its reading would make the data stale once it is set
        // right.
        Some(old) if old.built > now => new.built,
        _ => new.built.min(now),
    }
}

/// Refuses data that would be withdrawn the moment it was served.
pub fn check_age(source: &Source, data: &Metadata, now: Timestamp) -> Result<()> {
    let (from, built) = (&data.origin.from, data.origin.built);
    if let Some(max_age) = source.age_limit()
        && source.on_stale == OnStale::Withdraw
        && now >= built + max_age.0
    {
        bail!(
            "{from} is too old: made at {built}, more than max-age ({max_age}) ago; \
             raise max-age, or use --ignore-age to serve it anyway"
        );
    }
    if source.check_expiry && now >= data.last_expiry {
        bail!(
            "every record of {from} has expired, the last at {}; \
             set check-expiry = false, or use --ignore-age to serve it anyway",
            data.last_expiry
        );
    }
    Ok(())
}

/// Why `data` is not to replace the snapshot at `path` yet, if there is a reason.
pub fn reason_to_hold(
    source: &Source,
    path: &Path,
    data: &Dataset,
    metadata: &Metadata,
    now: Timestamp,
) -> Option<String> {
    let most = source.max_shrink.0?;
    match Snapshot::open(path) {
        // An operator who points the source elsewhere means the change.
        Ok(old) if old.metadata().origin.from == metadata.origin.from => {
            let cutoff = if source.check_expiry { now } else { Timestamp(0) };
            shrinkage(&old.dataset().ok()?, data, most, cutoff)
        }
        _ => data.is_empty().then(|| "it holds no records".into()),
    }
}

/// Records that have expired by `cutoff` count on neither side.
fn shrinkage(old: &Dataset, new: &Dataset, most: Percent, cutoff: Timestamp) -> Option<String> {
    if new.is_empty() {
        return (!old.is_empty()).then(|| "it empties the source".into());
    }
    let mut tallies = BTreeMap::new();
    tally(&old.vrps, &new.vrps, cutoff, &mut tallies, |a, b| a.cmp(b));
    tally(&old.keys, &new.keys, cutoff, &mut tallies, |a, b| a.cmp(b));
    tally(&old.aspas, &new.aspas, cutoff, &mut tallies, |a, b| a.customer().cmp(&b.customer()));
    let whole = tallies.values().fold((0, 0), |sum, &(held, lost)| (sum.0 + held, sum.1 + lost));
    let anchors = tallies
        .into_iter()
        .filter_map(|(anchor, tally)| Some((Some(old.anchor_name(anchor)?), tally)));
    let (anchor, (held, lost)) =
        [(None, whole)].into_iter().chain(anchors).find(|&(_, (held, lost))| {
            held >= MIN_GUARDED && lost * 100 > held * usize::from(most.0)
        })?;
    let whose = anchor.map_or("the source".into(), |name| format!("trust anchor {name}"));
    Some(format!(
        "it removes {lost} of the {held} records of {whose}, more than max-shrink ({most})"
    ))
}

/// Counts, per trust anchor, the old records and those of them that are gone.
fn tally<T>(
    old: &[Entry<T>],
    new: &[Entry<T>],
    cutoff: Timestamp,
    tallies: &mut BTreeMap<Anchor, (usize, usize)>,
    order: impl Fn(&T, &T) -> std::cmp::Ordering,
) {
    let mut new = new.iter().filter(|entry| entry.expires > cutoff).peekable();
    for run in old.chunk_by(|a, b| a.anchor == b.anchor) {
        let (held, lost) = tallies.entry(run[0].anchor).or_default();
        for entry in run.iter().filter(|entry| entry.expires > cutoff) {
            while new.next_if(|next| order(&next.record, &entry.record).is_lt()).is_some() {}
            *held += 1;
            *lost += usize::from(
                new.peek().is_none_or(|next| order(&next.record, &entry.record).is_ne()),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_future_date_is_believed_only_if_the_clock_has_gone_back() {
        let origin = |built, revision: &str| Origin {
            from: "f".into(),
            built: Timestamp(built),
            revision: revision.into(),
        };
        let (old, new) = (origin(1000, "a"), origin(5000, "b"));
        assert_eq!(credible_date(&new, Some(&old), Timestamp(2000)), Timestamp(2000));
        assert_eq!(credible_date(&new, Some(&old), Timestamp(10)), Timestamp(5000));
        assert_eq!(credible_date(&origin(5000, "a"), Some(&old), Timestamp(2000)), Timestamp(1000));
    }
}
