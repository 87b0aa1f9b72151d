//! Taking a view's new SLURM set, or holding one that removes too much.

use std::fmt;
use std::sync::Arc;

use log::Level;

use super::Machine;
use crate::config::{Percent, View};
use crate::payload::Timestamp;
use crate::view::source::Log;
use crate::view::{SlurmOutcome, SlurmSet, TableInputs};

/// A rule or an edit that removes more of a table is likely a mistake.
pub const LARGE_LOSS: Percent = Percent(20);
/// Of the rules that come or go with one edit, the log names this many.
const MAX_LOGGED_RULES: usize = 100;

/// What other rules would take from a table.
#[derive(Clone, Copy)]
pub struct Loss {
    pub removed: usize,
    total: usize,
}

impl Loss {
    /// So few records are a large part only of a table in a lab.
    pub const TRIFLE: usize = 100;

    pub fn under(inputs: &TableInputs, slurm: Arc<SlurmSet>) -> Loss {
        let old = inputs.table();
        let new = TableInputs { slurm, ..inputs.clone() }.table();
        Loss { removed: old.diff(&new).withdrawals(), total: old.len() }
    }

    pub fn exceeds(self, most: Percent) -> bool {
        self.removed * 100 > self.total * usize::from(most.0)
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} of the table's {} records", self.removed, self.total)
    }
}

impl Machine {
    pub(super) fn hear_slurm(
        &mut self,
        name: &str,
        SlurmOutcome { set, error }: SlurmOutcome,
        log: &mut Log,
    ) {
        let Some((running, stored)) = self.views.get_mut(name).zip(self.state.views.get(name))
        else {
            return;
        };
        if let Some(cause) = error.as_ref().filter(|_| error != running.slurm_error) {
            let outcome = match (&set, &stored.slurm) {
                (Some(_), _) => "; the last good text of that URL stays",
                (None, Some(_)) => "; the last good set stays",
                (None, None) => "",
            };
            log.push((Level::Error, format!("view {name}: SLURM rejected: {cause}{outcome}")));
        }
        running.slurm_error = error;
        running.slurm_awaited = None;
        let held = running.held_slurm.take();
        let Some(set) = set.filter(|set| stored.slurm.as_ref() != Some(set)) else { return };
        let has_table = stored.published.as_ref().is_some_and(|published| published.has_table);
        let settings = self.settings.views.iter().find(|view| view.name == name);
        // An edit outlasts the exceptions and an outage, so it is measured without them.
        let mut inputs = self.state.served(name);
        if !has_table && stored.slurm.is_some() {
            let sources = self.state.sources.iter();
            let own = sources.filter(|(_, own)| {
                settings.is_some_and(|view| view.sources.contains(&own.settings.name))
            });
            inputs = self.state.inputs(
                name,
                &Vec::from_iter(own.map(|(id, _)| *id)),
                Timestamp(0),
                false,
            );
        }
        inputs.slurm = stored.slurm.clone().unwrap_or_default();
        let loss = Loss::under(&inputs, set.clone());
        let Some(most) = settings
            .and_then(|view| view.max_shrink)
            .filter(|&most| has_table && loss.exceeds(most))
        else {
            return self.take_slurm(name, set, loss, log);
        };
        if held.is_none_or(|(old, _)| old != set) {
            let text = format!(
                "view {name}: a SLURM edit is held, because it removes {loss}, more than max-shrink \
                 ({most}); `vrpd refresh --force` takes it"
            );
            log.push((Level::Error, text));
        }
        running.held_slurm = Some((set, loss));
    }

    pub(super) fn take_held_slurm(&mut self, log: &mut Log) {
        let held = self
            .views
            .iter_mut()
            .filter_map(|(name, view)| Some((name.clone(), view.held_slurm.take()?)));
        for (name, (set, loss)) in Vec::from_iter(held) {
            self.take_slurm(&name, set, loss, log);
        }
    }

    fn take_slurm(&mut self, name: &str, set: Arc<SlurmSet>, loss: Loss, log: &mut Log) {
        let Some((running, stored)) = self.views.get_mut(name).zip(self.state.views.get_mut(name))
        else {
            return;
        };
        let old = stored.slurm.replace(set.clone());
        running.slurm_warning =
            loss.exceeds(LARGE_LOSS).then(|| format!("the last SLURM edit removes {loss}"));
        let warnings = set.exceptions.warnings().iter().chain(&running.slurm_warning);
        log.extend(warnings.map(|warning| (Level::Warn, format!("view {name}: {warning}"))));
        log.push(match set.file_names().len() {
            0 => {
                let text =
                    format!("view {name}: its SLURM directories hold no *.slurm or *.json file");
                (Level::Warn, text)
            }
            count => (Level::Info, format!("view {name}: SLURM read from {count} files")),
        });
        old.into_iter().for_each(|old| log_rules(name, &old, &set, log));
    }
}

pub fn log_rules(view: &str, old: &SlurmSet, new: &SlurmSet, log: &mut Log) {
    if View::is_marked(view) {
        return;
    }
    for (verb, own, other) in [("removed", old, new), ("added", new, old)] {
        let mut rules = own.exceptions.missing_from(&other.exceptions);
        let line = |text| (Level::Info, format!("view {view}: SLURM rule {verb}: {text}"));
        log.extend(rules.by_ref().take(MAX_LOGGED_RULES).map(line));
        log.extend(
            Some(rules.count())
                .filter(|&more| more > 0)
                .map(|more| line(format!("and {more} more"))),
        );
    }
}
