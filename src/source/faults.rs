//! What `check` and a reload both refuse.

use std::fs;

use anyhow::Result;

use super::read_once;
use crate::config::{Config, Source};
use crate::format::routes;
use crate::payload::Now;
use crate::sys;
use crate::view::{self, Metadata, SourceSettings};

/// Of the operator's own files that workers read: credentials, TALs and watched routes.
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
    for view in &config.views {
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

/// Why a source that is a file would give no data.
pub fn fault_of_export(source: &Source, config: &Config) -> Option<String> {
    source.from.path()?;
    let read = || -> Result<()> {
        let (data, origin) = read_once(source, &config.limits)?;
        let now = Now::read();
        view::check_age(&SourceSettings::of(source), &Metadata::new(&data, origin, now), now)
    };
    read().err().map(|error| format!("source {}: {error:#}", source.name))
}
