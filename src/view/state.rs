//! What must survive a restart. The journal stores these types, so a change to them is a new
//! format.
//!
//! A view's table is not among them: it follows from the sources in use, the SLURM set and a time.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::inputs::Input;
use super::overrides::Overrides;
use super::{Data, History, SlurmSet, SourceId, SourceSettings, TableInputs};
use crate::payload::{Counts, Digest, Moment, Timestamp};
use crate::rtr::router::Position;
use crate::rtr::{Serial, SessionIds};

/// All sources and views. A clone shares the records.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub sources: BTreeMap<SourceId, StoredSource>,
    pub views: BTreeMap<String, StoredView>,
}

/// A source and its last good data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredSource {
    pub settings: SourceSettings,
    pub data: Option<Data>,
    /// Whether its last attempt succeeded.
    pub was_answering: bool,
    /// When it left the configuration. It is kept for as long as a view serves it.
    pub removed: Option<Moment>,
    /// It is not a source, but what a frozen view serves in place of one.
    #[serde(default)]
    pub is_frozen_copy: bool,
}

/// A view's last good SLURM set and its newest serial.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredView {
    #[serde(skip)]
    pub slurm: Option<Arc<SlurmSet>>,
    /// Absent until the view has had a table.
    pub published: Option<Published>,
    #[serde(default)]
    pub overrides: Overrides,
    /// `slurm` with the exceptions, if there are any.
    #[serde(skip)]
    pub combined: Option<Arc<SlurmSet>>,
}

/// Which of its upstream's tables a replica serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replication {
    #[serde(flatten)]
    pub position: Position,
    /// The upstream has given one serial to two tables, so its ID is no longer good for routers.
    pub has_own_ids: bool,
    /// As in the upstream's lease.
    pub reused: Option<Position>,
}

impl StoredView {
    /// The SLURM set and the exceptions.
    pub fn rules(&self) -> Arc<SlurmSet> {
        self.combined.clone().or_else(|| self.slurm.clone()).unwrap_or_default()
    }

    /// Call after a change to either.
    pub fn combine_rules(&mut self) {
        let standing = self.slurm.clone().unwrap_or_default();
        let exceptions = &self.overrides.exceptions;
        let mut hasher = XxHash3_64::with_seed(standing.hash);
        exceptions.iter().for_each(|own| (own.id.0, own.rule, &own.term.comment).hash(&mut hasher));
        let hash = hasher.finish();
        let combine = || {
            let exceptions = standing.exceptions.with(self.overrides.rules());
            Arc::new(SlurmSet { locations: standing.locations.clone(), exceptions, hash })
        };
        let known = self.combined.clone().filter(|set| set.hash == hash);
        self.combined = (!exceptions.is_empty()).then(|| known.unwrap_or_else(combine));
    }
}

/// A view's newest serial, and what its table is made of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Published {
    pub session_ids: SessionIds,
    pub serial: Serial,
    pub created: Timestamp,
    /// False for the serial that withdraws everything once no source is usable.
    pub has_table: bool,
    pub counts: Counts,
    /// Shows that a later release makes the same table of the same inputs.
    pub digest: Digest,
    pub in_use: Vec<SourceId>,
    /// The records that had expired by then are left out.
    pub cutoff: Timestamp,
    pub marks_irr: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    #[serde(skip)]
    pub history: History,
}

impl State {
    pub fn published(&self, view: &str) -> Option<&Published> {
        self.views.get(view)?.published.as_ref()
    }

    /// What the view's present table is made of. Without a table, that is nothing.
    pub fn served(&self, view: &str) -> TableInputs {
        match self.published(view).filter(|published| published.has_table) {
            Some(old) => self.inputs(view, &old.in_use, old.cutoff, old.marks_irr),
            None => TableInputs::default(),
        }
    }

    /// What the view's table would be made of with these sources.
    pub fn inputs(
        &self,
        view: &str,
        sources: &[SourceId],
        cutoff: Timestamp,
        marks_irr: bool,
    ) -> TableInputs {
        let input = |id: &SourceId| {
            let StoredSource { settings, data, .. } = self.sources.get(id)?;
            Some(Input {
                name: settings.name.clone(),
                data: data.clone()?,
                // RTR carries no expiry times.
                check_expiry: settings.check_expiry && !settings.is_upstream,
                is_irr: settings.is_irr,
            })
        };
        let slurm = self.views.get(view).map(StoredView::rules).unwrap_or_default();
        TableInputs {
            sources: sources.iter().filter_map(input).collect(),
            slurm,
            cutoff,
            marks_irr,
        }
    }

    pub fn add_source(&mut self, settings: SourceSettings, data: Option<Data>) -> SourceId {
        let id = SourceId(self.sources.last_key_value().map_or(0, |(id, _)| id.0.wrapping_add(1)));
        self.sources.insert(
            id,
            StoredSource {
                settings,
                data,
                was_answering: false,
                removed: None,
                is_frozen_copy: false,
            },
        );
        id
    }

    /// The moments that decide how old the sources and the overrides are.
    pub fn moments(&mut self) -> impl Iterator<Item = &mut Moment> {
        let of_sources = self.sources.values_mut().flat_map(|source| {
            let received = source.data.iter_mut().map(|data| &mut data.metadata.received);
            received.chain(&mut source.removed)
        });
        of_sources.chain(self.views.values_mut().flat_map(|view| view.overrides.moments()))
    }
}
