//! Carrying out an operator's orders, and ending them when their time is over.

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use log::Level;

use super::Machine;
use super::slurm_edits::{LARGE_LOSS, Loss};
use crate::config::{OnStale, View};
use crate::payload::Moment;
use crate::rtr::Serial;
use crate::view::inputs::Input;
use crate::view::overrides::{Exception, Freeze, Instruction, Order, Overrides, PrefixRule, Term};
use crate::view::source::Log;
use crate::view::{Settings, SourceId, SourceSettings, StoredView};

/// More belong in a SLURM file.
const MAX_EXCEPTIONS: usize = 1000;

/// What the sources of a view held at an earlier serial.
#[derive(Clone, Debug)]
pub struct PastSources {
    pub serial: Serial,
    pub sources: Vec<Input>,
}

impl Machine {
    /// Gives what to tell the operator. A rollback needs `past`.
    pub(super) fn obey(
        &mut self,
        view: &str,
        order: Order,
        past: Option<PastSources>,
        log: &mut Log,
    ) -> Result<Vec<String>> {
        let settings = self.settings.views.iter().find(|own| own.name == view && !own.marks_irr);
        let settings = settings.with_context(|| format!("there is no view {view}"))?;
        ensure!(
            !settings.is_replica(),
            "view {view} is a replica; run this command on its upstream cache"
        );
        let Order { instruction, user, comment, duration } = order;
        let term = Term { user, comment, since: Moment::of(self.now), duration };
        let by = format!(
            "by {}{}",
            term.user,
            term.comment.iter().map(|own| format!(": {own}")).join("")
        );
        let mut lines = Vec::new();
        let text = match instruction {
            Instruction::Freeze => self.freeze(view, term, None)?,
            Instruction::Rollback(_) => {
                self.freeze(view, term, Some(past.context("that table is not known")?))?
            }
            Instruction::Resume => {
                let freeze = self.overrides(view).freeze.take();
                freeze.with_context(|| format!("view {view} is not frozen"))?;
                format!("resumed {by}")
            }
            Instruction::Add { rule, is_forced } => {
                let text = self.add_exception(view, rule, term, is_forced)?;
                let standing = self.state.views[view].slurm.clone().unwrap_or_default();
                lines.extend(standing.exceptions.overlapping(&rule.action()?).map(|rule| {
                    format!("it overlaps {rule}; to make it permanent, put it in that file")
                }));
                text
            }
            Instruction::Remove(id) => {
                let exception =
                    self.overrides(view).exceptions.extract_if(.., |own| own.id == id).next();
                let exception = exception.with_context(|| {
                    format!("view {view} has no exception {id}; `vrpd exception list` shows them")
                })?;
                format!("exception {id} ({}) removed {by}", exception.rule)
            }
        };
        lines.insert(0, format!("view {view}: {text}"));
        log.push((Level::Warn, lines[0].clone()));
        Ok(lines)
    }

    fn overrides(&mut self, view: &str) -> &mut Overrides {
        &mut self.state.views.entry(view.into()).or_default().overrides
    }

    /// A view that is frozen already keeps its table, and gets the new term.
    fn freeze(&mut self, view: &str, term: Term, past: Option<PastSources>) -> Result<String> {
        ensure!(self.views[view].is_announced, "view {view} is still starting");
        let has_table = self.state.published(view).is_some_and(|published| published.has_table);
        let freeze = match (past, self.overrides(view).freeze.clone()) {
            (Some(PastSources { serial, sources }), _) => {
                Freeze { term, sources: self.store_copies(sources), rolled_back_to: Some(serial) }
            }
            (None, Some(old)) => Freeze { term, ..old },
            (None, None) => {
                ensure!(
                    has_table,
                    "view {view} has no table to keep; `vrpd rollback` can bring one back"
                );
                let sources = self.store_copies(self.state.served(view).frozen_sources());
                Freeze { term, sources, rolled_back_to: None }
            }
        };
        Ok(self.overrides(view).freeze.insert(freeze).status().to_string())
    }

    fn store_copies(&mut self, sources: Vec<Input>) -> Vec<SourceId> {
        let store = |Input { name, data, is_irr, .. }| {
            let settings = SourceSettings {
                name,
                from: String::new(),
                identity: 0,
                is_upstream: false,
                is_irr,
                is_supplement: false,
                preference: 0,
                max_age: None,
                on_stale: OnStale::Keep,
                check_expiry: false,
                max_shrink: None,
                shrink_hold: crate::config::Span::secs(0),
                allow_empty: true,
                is_drop_in: false,
            };
            let id = self.state.add_source(settings, Some(data));
            self.state.sources.entry(id).and_modify(|copy| {
                copy.is_frozen_copy = true;
                copy.removed = Some(Moment::of(self.now));
            });
            id
        };
        sources.into_iter().map(store).collect()
    }

    /// The same rule again only gets the new term.
    fn add_exception(
        &mut self,
        view: &str,
        rule: PrefixRule,
        term: Term,
        is_forced: bool,
    ) -> Result<String> {
        rule.action()?;
        let mut stored: StoredView = self.state.views[view].clone();
        let Overrides { exceptions, last_id, .. } = &mut stored.overrides;
        let same = exceptions.extract_if(.., |own| own.rule == rule).next();
        ensure!(
            exceptions.len() < MAX_EXCEPTIONS,
            "a view may have {MAX_EXCEPTIONS} exceptions; use a SLURM file"
        );
        last_id.0 += u32::from(same.is_none());
        let id = same.map_or(*last_id, |same| same.id);
        let text = format!("exception {id} ({rule}) added {}", term.status());
        exceptions.push(Exception { id, rule, term });
        stored.combine_rules();
        let loss = Loss::under(&self.state.served(view), stored.rules());
        if loss.exceeds(LARGE_LOSS) && !is_forced && loss.removed > Loss::TRIFLE {
            bail!("it would remove {loss}; add --force if you mean that");
        }
        self.state.views.insert(view.into(), stored);
        Ok(text)
    }

    /// A view that is renamed keeps its overrides. It counts as renamed if it is the only one that
    /// goes, and the only one that comes has its sources.
    pub(super) fn pass_on_overrides(&mut self, new: &Settings, log: &mut Log) {
        let is_gone = |name: &&String| {
            !View::is_marked(name) && new.views.iter().all(|view| view.name != **name)
        };
        let gone = self.state.views.keys().filter(is_gone).cloned().collect_vec();
        let come = new
            .views
            .iter()
            .filter(|view| !view.marks_irr && !self.state.views.contains_key(&view.name));
        let successor = come.exactly_one().ok().filter(|_| gone.len() == 1);
        for name in gone {
            let overrides = std::mem::take(self.overrides(&name));
            if overrides.freeze.is_none() && overrides.exceptions.is_empty() {
                continue;
            }
            let old = self.settings.views.iter().find(|view| view.name == name);
            match successor.filter(|view| old.is_none_or(|old| old.sources == view.sources)) {
                Some(view) => {
                    *self.overrides(&view.name) = overrides;
                    let text =
                        format!("view {}: it keeps the freeze and exceptions of {name}", view.name);
                    log.push((Level::Warn, text));
                }
                None => {
                    let text =
                        format!("view {name} is gone, and with it its freeze and exceptions");
                    log.push((Level::Error, text));
                }
            }
        }
    }

    /// Ends what has run out, and gives each marked twin the overrides of its view.
    pub(super) fn settle_overrides(&mut self, log: &mut Log) {
        let now = self.now;
        for view in self.settings.views.iter().filter(|view| !view.marks_irr) {
            let name = &view.name;
            let Some(StoredView { overrides, .. }) = self.state.views.get_mut(name) else {
                continue;
            };
            if overrides.freeze.take_if(|freeze| freeze.term.is_over(now)).is_some() {
                log.push((
                    Level::Warn,
                    format!("view {name}: its freeze has run out; it follows its sources again"),
                ));
            }
            for Exception { id, rule, .. } in
                overrides.exceptions.extract_if(.., |own| own.term.is_over(now))
            {
                log.push((
                    Level::Warn,
                    format!("view {name}: exception {id} ({rule}) has run out"),
                ));
            }
            let overrides = overrides.clone();
            self.state
                .views
                .entry(View::name_of_marked(name))
                .and_modify(|twin| twin.overrides = overrides);
        }
        self.state.views.values_mut().for_each(StoredView::combine_rules);
    }
}
