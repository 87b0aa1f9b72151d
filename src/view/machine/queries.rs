//! What the machine can be asked between two steps.

use super::Machine;
use crate::view::overrides::{Exception, Freeze};
use crate::view::{
    Publication, ServedTable, Settings, SourceState, SourceStatus, State, StoredSource,
    TableInputs, ViewSettings, ViewStatus, select, source,
};

impl Machine {
    /// What routers are to be served while only `durable`, an earlier state, could be stored. That
    /// lasts for as long as one of its sources may be used.
    pub fn durable_table(&self, view: &str, durable: &State) -> Option<ServedTable> {
        let newest = self.served_table(view)?;
        // Session IDs that were never stored cannot come back after a restart.
        let Some(published) = durable.published(view) else { return Some(newest) };
        let Publication { session_ids, serial, .. } = &newest.publication;
        if session_ids.is_same_block(&published.session_ids) && *serial == published.serial {
            return Some(newest);
        }
        let sources = published.in_use.iter().filter_map(|id| durable.sources.get(id));
        let mut makers = sources.filter(|stored| !stored.settings.is_supplement);
        let is_usable = published.in_use.is_empty()
            || makers.any(|stored| source::state(stored, None, self.now).is_usable());
        is_usable.then(|| ServedTable::new(published, durable.served(view)))
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What routers are to be served, once the state is durable.
    pub fn served_table(&self, view: &str) -> Option<ServedTable> {
        let is_announced = self.views.get(view)?.is_announced;
        let published = self.state.published(view).filter(|_| is_announced)?;
        Some(ServedTable::new(published, self.state.served(view)))
    }

    /// What the view would serve without its freeze and with all that is held, if that applies.
    pub fn pending_table(&self, view: &ViewSettings) -> Option<TableInputs> {
        let held = |name: &String| self.followers[&self.source_id(name)?].held_data();
        let held_slurm = &self.views[&view.name].held_slurm;
        let is_frozen = self.state.views[&view.name].overrides.freeze.is_some();
        if !is_frozen
            && held_slurm.is_none()
            && !view.sources.iter().any(|name| held(name).is_some())
        {
            return None;
        }
        let mut candidates = self.candidates(view);
        for candidate in &mut candidates {
            let stored = &self.state.sources[&candidate.id];
            let Some(data) = held(&stored.settings.name) else { continue };
            let taken = StoredSource { data: Some(data.clone()), ..stored.clone() };
            candidate.state = match source::state(&taken, None, self.now) {
                SourceState::Disconnected => SourceState::Fresh,
                state => state,
            };
            candidate.is_answering = true;
        }
        let sources = select::choose(&candidates);
        let mut inputs = self.state.inputs(&view.name, &sources, self.now.wall, false);
        for source in &mut inputs.sources {
            source.data = held(&source.name).unwrap_or(&source.data).clone();
        }
        inputs.slurm = held_slurm.as_ref().map_or(inputs.slurm, |(set, _)| set.clone());
        Some(inputs)
    }

    /// Of a configured source.
    pub fn source_status(&self, name: &str) -> Option<SourceStatus> {
        let id = self.source_id(name)?;
        Some(self.followers[&id].status(&self.state.sources[&id], self.now))
    }

    /// Whether a source has yet to finish its first attempt.
    pub fn is_pending(&self, name: &str) -> bool {
        self.source_id(name).is_some_and(|id| self.followers[&id].is_pending())
    }

    pub fn view_status(&self, view: &ViewSettings) -> ViewStatus {
        let running = &self.views[&view.name];
        let slurm = self.state.views[&view.name].slurm.as_ref();
        let has_table = self.state.published(&view.name).is_some_and(|table| table.has_table);
        let candidates = self.candidates(view);
        let makers = || candidates.iter().filter(|c| c.is_served && !c.is_supplement);
        let is_fresh = makers().any(|source| source.state <= SourceState::Disconnected);
        let is_orphaned = makers().any(|source| !source.is_listed)
            && !candidates.iter().any(|source| source.is_awaited);
        let last_error = if slurm.is_none() && running.is_settled {
            Some("there is no good SLURM set yet".into())
        } else if is_orphaned {
            let text = "none of its sources can be used, so it still serves one that is no longer \
                        configured for it";
            Some(text.into())
        } else {
            None
        };
        let overrides = &self.state.views[&view.name].overrides;
        // A balancer must not send routers to a replica that is about to catch up.
        let is_catching_up = view.is_replica() && makers().any(|source| source.is_awaited);
        let is_fresh = (is_fresh || overrides.freeze.is_some()) && !is_catching_up;
        let hold = running.held_slurm.as_ref().map(|(_, loss)| {
            format!(
                "a SLURM edit is held, because it removes {loss}; `vrpd refresh --force` takes it"
            )
        });
        ViewStatus {
            is_slurm_held: hold.is_some(),
            slurm_warning: hold.or_else(|| running.slurm_warning.clone()),
            frozen: overrides.freeze.as_ref().map(Freeze::status),
            exceptions: overrides.exceptions.iter().map(Exception::status).collect(),
            is_settled: running.is_settled,
            is_ready: running.is_announced && has_table && (is_fresh || view.sources.is_empty()),
            in_use: if running.is_announced { self.names_in_use(&view.name) } else { vec![] },
            slurm_files: slurm.map(|set| set.file_names()).unwrap_or_default(),
            slurm_error: running.slurm_error.clone(),
            last_error,
        }
    }
}
