//! Telling the server what has changed, once it is durable.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use serde::Serialize;
use twox_hash::XxHash3_64;

use super::history::Job;
use super::requests::{AnnouncedTable, Tables};
use crate::payload::{Now, Packed};
use crate::slurm::Strictness;
use crate::view::{Machine, ServedTable, SourceStatus, State, ViewSettings};
use crate::worker::link::report;
use crate::worker::messages::{Report, TableReport, ViewReport, ViewsReport};

/// What the server has been told.
pub struct Reporter {
    tables: Arc<Tables>,
    history: Sender<Job>,
    sources: BTreeMap<String, SourceStatus>,
    views: BTreeMap<String, ViewReport>,
    is_reading_slurm: bool,
}

impl Reporter {
    pub fn new(tables: Arc<Tables>, history: Sender<Job>) -> Reporter {
        Reporter {
            history,
            tables,
            sources: BTreeMap::new(),
            views: BTreeMap::new(),
            is_reading_slurm: false,
        }
    }

    /// Makes the next report a whole one, as the server needs it after a reload.
    pub fn repeat_all(&mut self) {
        self.sources.clear();
        self.views.clear();
    }

    /// `failure` says why `durable` is behind the machine. Says whether there was any news.
    pub fn report(
        &mut self,
        machine: &Machine,
        durable: &State,
        failure: Option<&str>,
        is_reading_slurm: bool,
        strictness: Strictness,
    ) -> bool {
        let mut news = ViewsReport { is_reading_slurm, ..ViewsReport::default() };
        let sources = machine.settings().sources.iter();
        for status in sources.filter_map(|source| machine.source_status(&source.name)) {
            if self.sources.insert(status.name.clone(), status.clone()).as_ref() != Some(&status) {
                news.sources.push(status);
            }
        }
        let mut tables = BTreeMap::new();
        for view in &machine.settings().views {
            let name = view.name.clone();
            let table = machine
                .durable_table(&name, durable)
                .map(|table| announce(table, machine, view, strictness));
            let mut status = machine.view_status(view);
            status.is_ready &= table.is_some();
            status.last_error = failure.map(String::from).or(status.last_error);
            let table_report = table.as_ref().map(|table| table.report.clone());
            let view = ViewReport { name: name.clone(), status, table: table_report };
            if self.views.get(&name) != Some(&view) {
                self.views.insert(name.clone(), view.clone());
                news.views.push(view);
            }
            tables.extend(table.map(|table| (name, Arc::new(table))));
        }
        // Freeing the old tables may take a while, so they go after the report.
        let _replaced = self.tables.replace(tables.clone());
        let was_reading = std::mem::replace(&mut self.is_reading_slurm, is_reading_slurm);
        let has_news =
            !news.sources.is_empty() || !news.views.is_empty() || was_reading != is_reading_slurm;
        if has_news {
            let _ = self.history.send(Job::Record(tables));
            report(&Report::Views(Box::new(news)));
        }
        has_news
    }
}

fn announce(
    table: ServedTable,
    machine: &Machine,
    view: &ViewSettings,
    strictness: Strictness,
) -> AnnouncedTable {
    let ServedTable { publication, inputs, .. } = &table;
    let stored = &machine.state().views[&view.name];
    let now = Now::read();
    let built = match &stored.overrides.freeze {
        Some(freeze) => freeze.vouched(now.wall),
        None => inputs.built(now).unwrap_or(publication.created),
    };
    let sources = || inputs.sources.iter();
    let treatments: Vec<_> = sources().map(|source| source.check_expiry).collect();
    let common = (&publication.session_ids, publication.serial, inputs.slurm.hash, treatments);
    let records: Vec<_> = sources().map(|s| s.data.records.layers().map(Packed::hash)).collect();
    let origins: Vec<_> = sources().map(|source| &source.data.metadata.origin).collect();
    let export = hash((env!("CARGO_PKG_VERSION"), &common, origins, built));
    let report = TableReport {
        publication: publication.clone(),
        revision: hash((&common, records, inputs.cutoff)),
        export_tag: format!("{export:016x}"),
    };
    AnnouncedTable {
        table,
        built,
        report,
        journal: view.journal,
        strictness,
        overrides: stored.overrides.clone(),
        standing: stored.slurm.clone().unwrap_or_default(),
        pending: machine.pending_table(view),
    }
}

fn hash(value: impl Serialize) -> u64 {
    XxHash3_64::oneshot(&serde_json::to_vec(&value).unwrap_or_default())
}
