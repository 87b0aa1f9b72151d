//! What must survive a restart. The journal stores these types, so a change to them is a new
//! format.
//!
//! A view's table is not among them: it follows from the sources in use, the SLURM set and a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::inputs::Input;
use super::{Data, History, SlurmSet, SourceSettings, TableInputs};
use crate::payload::{Counts, Digest, Moment, Timestamp};
use crate::rtr::{Serial, SessionIds};

/// All sources and views. A clone shares the records.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub sources: BTreeMap<SourceId, StoredSource>,
    pub views: BTreeMap<String, StoredView>,
}

/// Stays with a source when it is renamed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SourceId(pub u64);

/// A source and its last good data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredSource {
    pub settings: SourceSettings,
    pub data: Option<Data>,
    /// Whether its last attempt succeeded.
    pub was_answering: bool,
    /// When it left the configuration. It is kept for as long as a view serves it.
    pub removed: Option<Moment>,
}

/// A view's last good SLURM set and its newest serial.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct StoredView {
    #[serde(skip)]
    pub slurm: Option<Arc<SlurmSet>>,
    /// Absent until the view has had a table.
    pub published: Option<Published>,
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
        let slurm = self.views.get(view).and_then(|view| view.slurm.clone()).unwrap_or_default();
        TableInputs {
            sources: sources.iter().filter_map(input).collect(),
            slurm,
            cutoff,
            marks_irr,
        }
    }

    pub fn add_source(&mut self, settings: SourceSettings, data: Option<Data>) -> SourceId {
        let id = SourceId(self.sources.last_key_value().map_or(0, |(id, _)| id.0.wrapping_add(1)));
        self.sources
            .insert(id, StoredSource { settings, data, was_answering: false, removed: None });
        id
    }

    /// The moments that decide how old the sources are.
    pub fn moments(&mut self) -> impl Iterator<Item = &mut Moment> {
        self.sources.values_mut().flat_map(|source| {
            let received = source.data.iter_mut().map(|data| &mut data.metadata.received);
            received.chain(&mut source.removed)
        })
    }
}
