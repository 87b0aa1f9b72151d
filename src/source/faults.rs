//! What `check` and a reload both refuse.

use std::fs;

use anyhow::{Result, ensure};

use super::read_once;
use crate::config::{Config, Source};
use crate::format::routes;
use crate::payload::Now;
use crate::sys;
use crate::view::{self, MIN_GUARDED, Metadata, SourceSettings};
use crate::words::counted;

/// Of the operator's own files that workers read (credentials, TALs and watched routes), and views
/// that could never have a table.
pub fn faults_of_files(config: &Config) -> Vec<String> {
    let mut faults = Vec::new();
    for source in &config.sources {
        let name = &source.name;
        for path in source.clone().credential_files() {
            faults.extend(
                fs::metadata(&path)
                    .err()
                    .map(|error| format!("source {name}: {}: {error}", path.display())),
            );
        }
        #[cfg(feature = "rpki")]
        if source.from.is_rpki() {
            let error = crate::validator::check_tals(&source.tals).err();
            faults.extend(error.map(|error| format!("source {name}: {error:#}")));
        }
    }
    for view in config.all_views().iter().filter(|view| !view.marks_irr) {
        let sources = config.sources_of(view);
        if !sources.is_empty() && sources.iter().all(|source| source.supplement) {
            faults.push(format!(
                "view {}: all its sources are supplements, which are never served alone",
                view.name
            ));
        }
        let Some(path) = &view.watch else { continue };
        let list =
            sys::open_at_once(path).map_err(Into::into).and_then(|file| routes::read(file, None));
        let fault = list.map_or_else(|error| Some(format!("{error:#}")), |list| list.fault());
        faults.extend(
            fault.map(|fault| format!("view {}: watch: {}: {fault}", view.name, path.display())),
        );
    }
    faults
}

/// Of the files that a reload adds as sources or judges anew. `old` has each present source with
/// its number of records.
pub fn faults_of_new_exports(config: &Config, old: &[(Source, usize)]) -> Vec<String> {
    let mut faults = Vec::new();
    // The shrink guard knows a source by where it reads, so it would miss a slip in the path.
    let is_replaced = |(own, _): &&(Source, usize)| {
        !own.supplement && config.sources.iter().all(|new| new.from != own.from)
    };
    let replaced = old.iter().filter(is_replaced).map(|(_, records)| *records).max().unwrap_or(0);
    for source in &config.sources {
        if source.from.path().is_none() || old.iter().any(|(own, _)| own == source) {
            continue;
        }
        let is_successor = !source.supplement
            && replaced >= MIN_GUARDED
            && old.iter().all(|(own, _)| own.from != source.from);
        let least = source
            .max_shrink
            .0
            .filter(|_| is_successor)
            .map_or(0, |most| replaced * usize::from(100 - most.0) / 100);
        faults.extend(
            check_export(source, config, least)
                .err()
                .map(|error| format!("source {}: {error:#}", source.name)),
        );
    }
    faults
}

fn check_export(source: &Source, config: &Config, least_records: usize) -> Result<()> {
    let (data, origin) = read_once(source, &config.limits)?;
    let now = Now::read();
    let metadata = Metadata::new(&data, origin, now);
    let records = metadata.counts.total();
    ensure!(
        records >= least_records,
        "it has only {}, far fewer than the source that it replaces",
        counted(records, "record")
    );
    view::check_age(&SourceSettings::of(source), &metadata, now)
}
