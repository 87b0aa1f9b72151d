//! Telling the operator what an order has done.

use anyhow::Result;

use super::requests::answer_with;
use crate::format::write::changes::Changes;
use crate::rtr::Serial;
use crate::sys;
use crate::view::{Machine, PastSources};
use crate::words::counted;
use crate::worker::messages::{Answer, Outcome, RequestId};

/// A reply lists the changes of a step that has no more than this many.
const MAX_LISTED: usize = 20;

/// An order that the machine is about to get.
pub struct Pending {
    id: RequestId,
    view: String,
    serial: Option<Serial>,
    is_rollback: bool,
}

impl Pending {
    pub fn new(
        id: RequestId,
        view: &str,
        machine: &Machine,
        past: Option<&PastSources>,
    ) -> Pending {
        let serial = machine.state().published(view).map(|published| published.serial);
        Pending { id, view: view.into(), serial, is_rollback: past.is_some() }
    }

    /// `failure` says why the new state could not be stored.
    pub fn answer(self, reply: Result<Vec<String>>, machine: &Machine, failure: Option<&str>) {
        answer_with(self.id, || {
            let mut done = reply?;
            let mut warnings = done.split_off(1);
            done.extend(self.effect(machine)?);
            if self.is_rollback && machine.state().served(&self.view).slurm.exceptions.len() > 0 {
                warnings.push(
                    "the present SLURM rules and exceptions apply; a rollback does not undo them"
                        .into(),
                );
            }
            let problem = |cause| format!("{cause}; the order takes effect once it can be stored");
            let outcome =
                Outcome { done, warnings, problems: failure.map(problem).into_iter().collect() };
            Answer::new((), Some(sys::sealed_copy("answer", &serde_json::to_vec(&outcome)?)?))
        });
    }

    fn effect(&self, machine: &Machine) -> Result<Vec<String>> {
        let new =
            machine.state().published(&self.view).filter(|new| Some(new.serial) != self.serial);
        let Some((new, step)) = new.and_then(|new| Some((new, new.history.steps().next()?))) else {
            return Ok(vec!["the table stays as it is".into()]);
        };
        let diff = &step.diff;
        let mut text = Vec::new();
        if diff.added.len() + diff.removed.len() <= MAX_LISTED {
            Changes { diff, is_blind: false }.text(&mut text)?;
        }
        let added = counted(diff.added.len(), "record");
        let summary =
            format!("serial {} announces {added} and withdraws {}", new.serial, diff.withdrawals());
        Ok([summary]
            .into_iter()
            .chain(String::from_utf8(text)?.lines().map(String::from))
            .collect())
    }
}
