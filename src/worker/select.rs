//! Which of a view's sources make its table.

use super::messages::Standing;
use crate::config::{OnStale, Source};
use crate::payload::{Counts, Timestamp};
use crate::store::snapshot::Manifest;

/// What a source's data is worth now, and when that will change by itself.
pub fn standing(source: &Source, data: Option<&Manifest>, now: Timestamp) -> (Standing, Timestamp) {
    let Some(data) = data else { return (Standing::NoData, Timestamp::NEVER) };
    let stale = source.max_age.0.map_or(Timestamp::NEVER, |max_age| data.origin.built + max_age.0);
    let expired = if source.check_expiry { data.last_expiry } else { Timestamp::NEVER };
    let standing = match source.on_stale {
        OnStale::Withdraw if now >= stale => Standing::Stale,
        _ if now >= expired => Standing::Expired,
        _ if data.counts == Counts::default() => Standing::Empty,
        OnStale::Keep if now >= stale => Standing::StaleKept,
        _ => Standing::Fresh,
    };
    (standing, [stale, expired].into_iter().filter(|&at| at > now).min().unwrap_or(Timestamp::NEVER))
}

impl Standing {
    pub fn is_usable(self) -> bool {
        self <= Standing::Empty
    }
}

/// The preference whose usable sources are united: the lowest among those of the best standing.
pub fn winning_preference<'a>(sources: impl Iterator<Item = (&'a Source, Standing)>) -> Option<u32> {
    let usable = sources.filter(|(_, standing)| standing.is_usable());
    usable.map(|(source, standing)| (standing, source.preference)).min().map(|(_, preference)| preference)
}
