//! Watching the operator's own routes: which are in trouble, and what has changed about them.

use std::collections::BTreeMap;
use std::fmt;

use ipnet::IpNet;
use log::Level;
use serde::{Deserialize, Serialize};

use super::TableInputs;
use super::source::Log;
use crate::payload::{Announcement, Fit, Timestamp, Validity, Vrp};

/// The routes that the status lists, and that one look at the table logs.
const MAX_LISTED: usize = 100;

/// How a watched route stands, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RouteState {
    Invalid,
    /// Not found, although a VRP has covered it.
    Uncovered,
    /// Valid, but all that makes it so is about to expire.
    Expiring,
    NotFound,
    Valid,
}

impl RouteState {
    pub const ALL: [RouteState; 5] =
        [Self::Invalid, Self::Uncovered, Self::Expiring, Self::NotFound, Self::Valid];

    pub fn is_trouble(self) -> bool {
        self <= RouteState::Expiring
    }

    pub fn describe(self) -> &'static str {
        match self {
            RouteState::Invalid => "is invalid",
            RouteState::Uncovered => "is no longer covered by a VRP",
            RouteState::Expiring => "rests on a record that is about to expire",
            RouteState::NotFound => "is not found",
            RouteState::Valid => "is valid",
        }
    }
}

impl fmt::Display for RouteState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// The watched routes of one view.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct WatchStatus {
    pub counts: BTreeMap<RouteState, usize>,
    /// The worst of those in trouble.
    pub routes: Vec<WatchedRoute>,
    /// Why the list, or a part of it, cannot be read.
    pub last_error: Option<String>,
}

/// A route in trouble.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WatchedRoute {
    pub prefix: IpNet,
    pub origin: String,
    pub state: RouteState,
}

/// The last state of each watched route.
#[derive(Default)]
pub struct Watch(BTreeMap<Announcement, RouteState>);

impl Watch {
    /// `withdrawn` are the VRPs, in order, that the view has ever withdrawn. They tell which of the
    /// new routes have had a cover.
    pub fn set_routes(&mut self, routes: Vec<Announcement>, withdrawn: &[Vrp]) {
        let earlier = Announcement::validate_all(&routes, withdrawn);
        let states = routes.into_iter().zip(earlier).map(|(route, earlier)| {
            let first = if earlier == Validity::NotFound {
                RouteState::NotFound
            } else {
                RouteState::Valid
            };
            let state = self.0.get(&route).copied().unwrap_or(first);
            (route, state)
        });
        self.0 = states.collect();
    }

    pub fn routes(&self) -> impl Iterator<Item = &Announcement> {
        self.0.keys()
    }

    /// `tables` are the present one, and the one without the overrides that end `soon`.
    pub fn look(
        &mut self,
        view: &str,
        tables: [&TableInputs; 2],
        soon: Timestamp,
    ) -> (WatchStatus, Log) {
        let mut status = WatchStatus::default();
        let mut changed = Vec::new();
        let mut troubled = Vec::new();
        status.counts.extend(RouteState::ALL.map(|state| (state, 0)));
        for (route, old) in &mut self.0 {
            let new = state(route, tables, *old, soon);
            if new != *old && (new.is_trouble() || old.is_trouble()) {
                changed.push((new, route));
            }
            *old = new;
            *status.counts.entry(new).or_default() += 1;
            troubled.extend(new.is_trouble().then_some((new, route)));
        }
        troubled.sort();
        status.routes.extend(troubled.into_iter().take(MAX_LISTED).map(|(state, route)| {
            WatchedRoute { prefix: route.prefix, origin: route.origin.to_string(), state }
        }));
        changed.sort();
        let lines = changed.iter().take(MAX_LISTED).map(|(state, route)| {
            let level = if state.is_trouble() { Level::Warn } else { Level::Info };
            (level, format!("view {view}: the watched route {route} {}", state.describe()))
        });
        let more = changed.len().checked_sub(MAX_LISTED + 1).map(|more| {
            (Level::Warn, format!("view {view}: {} more watched routes have changed", more + 1))
        });
        (status, lines.chain(more).collect())
    }
}

fn state(
    route: &Announcement,
    [table, outlook]: [&TableInputs; 2],
    old: RouteState,
    soon: Timestamp,
) -> RouteState {
    let lasts = |vrp: &Vrp| {
        Fit::of(vrp, route.prefix, route.origin.asn()) == Fit::Match && outlook.expiry(vrp) > soon
    };
    match route.validity(&table.covering(route.prefix)) {
        Validity::Invalid => RouteState::Invalid,
        Validity::NotFound if old == RouteState::NotFound => RouteState::NotFound,
        Validity::NotFound => RouteState::Uncovered,
        Validity::Valid if outlook.covering(route.prefix).iter().any(lasts) => RouteState::Valid,
        Validity::Valid => RouteState::Expiring,
    }
}
