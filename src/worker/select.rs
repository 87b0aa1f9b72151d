//! Which of a view's sources make its table.

use std::time::Duration;

use super::messages::{Standing, Tenure};
use crate::config::{OnStale, Source};
use crate::payload::{Counts, Timestamp};
use crate::rtr::Timers;
use crate::store::snapshot::Manifest;

/// What a source's data is worth now, and when that will change by itself.
pub fn standing(
    source: &Source,
    data: Option<&Manifest>,
    tenure: Option<Tenure>,
    now: Timestamp,
) -> (Standing, Timestamp) {
    let Some(data) = data else { return (Standing::NoData, Timestamp::NEVER) };
    // Without its lease, a cache's data gets the default Expire interval.
    let fallback = Tenure::Until(data.origin.built + Duration::from_secs(Timers::default().expire.into()));
    let tenure = tenure.or(source.from.is_upstream().then_some(fallback));
    let stale = match tenure {
        Some(Tenure::Connected) => Timestamp::NEVER,
        Some(Tenure::Until(expires)) => expires,
        None => source.max_age.0.map_or(Timestamp::NEVER, |max_age| data.origin.built + max_age.0),
    };
    let expired = if source.check_expiry { data.last_expiry } else { Timestamp::NEVER };
    let standing = match source.on_stale {
        OnStale::Withdraw if now >= stale => Standing::Stale,
        _ if now >= expired => Standing::Expired,
        _ if data.counts == Counts::default() && source.from.is_upstream() => Standing::Withdrawn,
        _ if data.counts == Counts::default() => Standing::Empty,
        OnStale::Keep if now >= stale => Standing::StaleKept,
        _ if matches!(tenure, Some(Tenure::Until(_))) => Standing::Disconnected,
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
