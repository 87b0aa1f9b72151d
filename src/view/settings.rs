//! The part of the configuration that decides what views serve.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::config::{Config, Location, OnStale, Percent, Source, Span, View};
use crate::format::Format;

/// All sources and views.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub sources: Vec<SourceSettings>,
    pub views: Vec<ViewSettings>,
    pub retention: Retention,
}

/// Stays with a source when it is renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SourceId(pub u64);

/// How a source's data is judged. It is stored with the data, and holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceSettings {
    pub name: String,
    /// As it is shown.
    pub from: String,
    /// The same for sources that read the same thing, whatever their names.
    pub identity: u64,
    pub is_upstream: bool,
    pub is_irr: bool,
    pub is_supplement: bool,
    pub preference: u32,
    pub max_age: Option<Span>,
    pub on_stale: OnStale,
    pub check_expiry: bool,
    pub max_shrink: Option<Percent>,
    pub shrink_hold: Span,
    pub allow_empty: bool,
    /// Whether advice names StayRTR's flags.
    #[serde(default)]
    pub is_drop_in: bool,
}

/// What a view is made of.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewSettings {
    pub name: String,
    pub sources: Vec<String>,
    /// The [`ViewSettings::slurm_key`] of each SLURM location.
    pub slurm: Vec<String>,
    pub marks_irr: bool,
    /// A SLURM edit that removes more is held.
    pub max_shrink: Option<Percent>,
    pub journal: Option<JournalRetention>,
    /// For a replica, how long it waits for its upstream before it takes another.
    pub failover_delay: Option<Duration>,
}

/// How much of its long history a view keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalRetention {
    pub age: Duration,
    pub bytes: u64,
}

/// How much history a view keeps for routers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub age: Duration,
    /// For all steps together, in version 2. The newest is kept whatever this says.
    pub bytes: usize,
}

impl Settings {
    pub fn of(config: &Config) -> Settings {
        Settings {
            sources: config
                .sources
                .iter()
                .map(|source| SourceSettings {
                    is_drop_in: config.status.stayrtr,
                    ..SourceSettings::of(source)
                })
                .collect(),
            views: config.all_views().iter().map(|view| ViewSettings::of(view, config)).collect(),
            retention: Retention {
                age: config.rtr.history.0,
                bytes: config.rtr.history_size.0 as usize,
            },
        }
    }

    /// One source, and a view of it with the same name.
    pub fn of_source(source: &Source) -> Settings {
        let name = source.name.clone();
        let view = ViewSettings { sources: vec![name.clone()], name, ..ViewSettings::default() };
        Settings {
            sources: vec![SourceSettings::of(source)],
            views: vec![view],
            ..Settings::default()
        }
    }
}

impl SourceSettings {
    pub fn of(source: &Source) -> SourceSettings {
        let from = String::from(source.from.clone());
        let what = (from, &source.tals, &source.mirror, source.format, source.dialect);
        SourceSettings {
            name: source.name.clone(),
            from: source.shown_from(),
            identity: XxHash3_64::oneshot(&serde_json::to_vec(&what).unwrap_or_default()),
            is_upstream: source.from.is_upstream(),
            is_irr: source.format == Format::Rpsl,
            is_supplement: source.supplement,
            preference: source.preference,
            max_age: source.age_limit(),
            on_stale: source.on_stale,
            check_expiry: source.check_expiry,
            max_shrink: source.max_shrink.0,
            shrink_hold: source.shrink_hold,
            allow_empty: source.allow_empty || source.supplement,
            is_drop_in: false,
        }
    }
}

impl ViewSettings {
    pub fn is_replica(&self) -> bool {
        self.failover_delay.is_some()
    }

    fn of(view: &View, config: &Config) -> ViewSettings {
        ViewSettings {
            name: view.name.clone(),
            sources: config.sources_of(view).into_iter().map(|source| source.name).collect(),
            slurm: view.slurm.iter().map(ViewSettings::slurm_key).collect(),
            marks_irr: view.marks_irr,
            max_shrink: view.max_shrink.0,
            failover_delay: view.replica.then_some(view.failover_delay.0),
            journal: view
                .journal
                .0
                .map(|age| JournalRetention { age: age.0, bytes: view.journal_size.0 }),
        }
    }

    /// Tells a SLURM location from every other, without showing a URL's query.
    pub fn slurm_key(location: &Location) -> String {
        match location.url().and_then(|url| url.as_str().split_once('?')) {
            Some((_, query)) => {
                format!("{location}?{:016x}", XxHash3_64::oneshot(query.as_bytes()))
            }
            None => location.to_string(),
        }
    }
}
