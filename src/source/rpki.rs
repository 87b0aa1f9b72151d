//! The RPKI as a source.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::config::{self, Source};
use crate::payload::validation::{Rejection, Validation};
use crate::source::{Fetched, Fetcher};
use crate::validator::{self, Limits, Observer, Settings};
use crate::view::Origin;

const FAULTS_REMEMBERED: usize = 20_000;

pub struct RpkiFetcher {
    name: String,
    from: String,
    settings: Settings,
    last: Option<Validation>,
    faults: HashSet<Rejection>,
}

impl RpkiFetcher {
    pub fn new(source: &Source, limits: &config::Limits, cache: PathBuf) -> Self {
        let settings = Settings {
            tals: source.tals.clone(),
            cache: Some(cache),
            mirror: source.mirror.clone(),
            at: None,
            allow_local_hosts: source.allow_local_hosts,
            skip: source.skip.clone(),
            ca_file: source.ca_file.clone(),
            timeout: source.timeout().0,
            limits: Limits { records: limits.input_records, ..Limits::default() },
        };
        RpkiFetcher {
            name: source.name.clone(),
            from: source.shown_from(),
            settings,
            last: None,
            faults: HashSet::new(),
        }
    }
}

/// Some part of the RPKI is always broken, so each fault is logged when it appears or changes, not
/// at every run.
struct NewFaults<'a> {
    source: &'a str,
    known: &'a HashSet<Rejection>,
    found: HashSet<Rejection>,
}

impl Observer for NewFaults<'_> {
    fn rejected(&mut self, rejection: &Rejection) {
        if !self.known.contains(rejection) {
            log::warn!("source {}: {rejection}", self.source);
        }
        if self.found.len() < FAULTS_REMEMBERED {
            self.found.insert(rejection.clone());
        }
    }
}

impl Fetcher for RpkiFetcher {
    fn patience(&self) -> Option<Duration> {
        Some(self.settings.limits.run_time)
    }

    fn validation(&self) -> Option<&Validation> {
        self.last.as_ref()
    }

    fn fetch(&mut self, _: Option<&str>) -> Result<Fetched> {
        let mut faults =
            NewFaults { source: &self.name, known: &self.faults, found: HashSet::new() };
        let (data, mut validation) = validator::validate(&self.settings, &mut faults)?;
        for failed in validation.repositories.iter_mut().filter(|own| own.error.is_some()) {
            let mut earlier = self.last.iter().flat_map(|last| &last.repositories);
            if let Some(earlier) = earlier.find(|earlier| earlier.uri == failed.uri) {
                failed.last_success = earlier.last_success;
                failed.serial = earlier.serial;
            }
        }
        self.faults = faults.found;
        let validation = self.last.insert(validation);
        let first = validation
            .rejected
            .first()
            .map_or(String::new(), |rejection| format!(" ({rejection})"));
        ensure!(
            validation.anchors.iter().any(|anchor| anchor.is_valid()),
            "no trust anchor could be validated{first}"
        );
        let origin = Origin {
            from: self.from.clone(),
            date: None,
            revision: format!("{:016x}", fastrand::u64(..)),
        };
        Ok(Fetched::New(Box::new(data), origin))
    }
}
