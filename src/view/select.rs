//! Which of a view's sources make its table.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{OnStale, Source};
use crate::payload::{Counts, Timestamp};
use crate::rtr::Timers;
use crate::store::snapshot::Metadata;

/// How long the data of another cache may be used.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum UpstreamExpiry {
    Connected,
    Until(Timestamp),
}

/// What a source's data is worth, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SourceState {
    Fresh,
    /// From a cache that is out of reach or has no data, until its Expire interval is over.
    Disconnected,
    /// Past `max-age`, with `on-stale = "keep"`.
    StaleKept,
    Empty,
    /// From a cache that has withdrawn everything, as one does that has lost its own sources.
    Withdrawn,
    Stale,
    Expired,
    NoData,
}

impl std::fmt::Display for SourceState {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// What a source's data is worth now, and when that will change by itself.
pub fn source_state(
    source: &Source,
    data: Option<&Metadata>,
    upstream_expiry: Option<UpstreamExpiry>,
    now: Timestamp,
) -> (SourceState, Timestamp) {
    let Some(data) = data else { return (SourceState::NoData, Timestamp::NEVER) };
    // Without its lease, a cache's data gets the default Expire interval.
    let fallback = UpstreamExpiry::Until(
        data.origin.built + Duration::from_secs(Timers::default().expire.into()),
    );
    let upstream_expiry = upstream_expiry.or(source.from.is_upstream().then_some(fallback));
    let stale = match upstream_expiry {
        Some(UpstreamExpiry::Connected) => Timestamp::NEVER,
        Some(UpstreamExpiry::Until(expires)) => expires,
        None => source.max_age.0.map_or(Timestamp::NEVER, |max_age| data.origin.built + max_age.0),
    };
    let expired = if source.check_expiry { data.last_expiry } else { Timestamp::NEVER };
    let source_state = match source.on_stale {
        OnStale::Withdraw if now >= stale => SourceState::Stale,
        _ if now >= expired => SourceState::Expired,
        _ if data.counts == Counts::default() && source.from.is_upstream() => {
            SourceState::Withdrawn
        }
        _ if data.counts == Counts::default() => SourceState::Empty,
        OnStale::Keep if now >= stale => SourceState::StaleKept,
        _ if matches!(upstream_expiry, Some(UpstreamExpiry::Until(_))) => SourceState::Disconnected,
        _ => SourceState::Fresh,
    };
    (
        source_state,
        [stale, expired].into_iter().filter(|&at| at > now).min().unwrap_or(Timestamp::NEVER),
    )
}

impl SourceState {
    pub fn is_usable(self) -> bool {
        self <= SourceState::Empty
    }
}

/// The preference whose usable sources are united: the lowest among those of the best standing.
pub fn winning_preference<'a>(
    sources: impl Iterator<Item = (&'a Source, SourceState)>,
) -> Option<u32> {
    let usable = sources.filter(|(_, source_state)| source_state.is_usable());
    usable
        .map(|(source, source_state)| (source_state, source.preference))
        .min()
        .map(|(_, preference)| preference)
}
