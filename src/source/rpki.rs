//! The RPKI as a source: what a validator's state comes to for the views, the status and the log.

use std::collections::HashSet;
use std::time::Instant;

use crate::config::Source;
use crate::payload::validation::Validation;
use crate::payload::{Moment, Now, Records, Timestamp};
use crate::validator::Validator;
use crate::view::{Attempt, Data, Metadata, Origin, SourceReport};

/// The faults that are watched for the log.
const FAULTS_REMEMBERED: usize = 20_000;
/// The rejections, and the warnings, that the status lists.
const MAX_LISTED: usize = 1000;

/// Makes the reports of one source.
pub struct Reporter {
    source: Source,
    pub report: SourceReport,
    /// Of the records that were last looked at.
    revision: u64,
    /// When the data was last dated anew.
    dated: Instant,
    logged: HashSet<String>,
}

impl Reporter {
    pub fn new(source: Source) -> Reporter {
        let (report, logged) = Default::default();
        Reporter { source, report, revision: 0, dated: Instant::now(), logged }
    }

    pub fn has_new_records(&self, validator: &Validator) -> bool {
        validator.party.revision != self.revision
    }

    /// Brings the report up to date. Gives nothing until the first pass is over. `tal_error` says
    /// why the TALs in use may not be the operator's present ones.
    pub fn update(
        &mut self,
        validator: &mut Validator,
        tal_error: Option<&String>,
    ) -> Option<Validation> {
        // The shared files take the place of the validator's own copy.
        let _ = validator.party.records()?.share();
        let mut validation = validator.party.validation(FAULTS_REMEMBERED);
        self.log_new_faults(&validation);
        validation.rejected.truncate(MAX_LISTED);
        validation.warnings.truncate(MAX_LISTED);
        let is_changed = self.has_new_records(validator);
        self.revision = validator.party.revision;
        if !validation.anchors.iter().any(|anchor| anchor.is_valid()) {
            let first = validation.rejected.first().map(|rejection| format!(" ({rejection})"));
            let cause = format!("no trust anchor could be validated{}", first.unwrap_or_default());
            self.report.attempt = Attempt::Failed(cause);
            return Some(validation);
        }
        let is_old = self.dated.elapsed() >= self.source.refresh().0.mul_f64(0.8);
        if is_changed || is_old || self.report.data.is_none() {
            let records = validator.party.records()?.clone();
            self.report.data = Some(self.data(records, validator));
            self.report.last_success = Some(Timestamp::now());
            self.dated = Instant::now();
        }
        self.report.attempt = tal_error.cloned().map_or(Attempt::Answered, Attempt::Failed);
        Some(validation)
    }

    fn data(&self, records: Records, validator: &Validator) -> Data {
        let summary = validator.party.record_summary();
        let revision = format!("{:016x}", fastrand::u64(..));
        let metadata = Metadata {
            origin: Origin { from: self.source.shown_from(), date: None, revision },
            received: Moment::of(Now::read()),
            counts: summary.counts,
            skipped: Default::default(),
            last_expiry: summary.last_expiry.unwrap_or(Timestamp::NEVER),
            anchors: validator.party.anchor_names().to_vec(),
            lease: None,
        };
        Data { records, metadata }
    }

    /// Some part of the RPKI is always broken, so each fault is logged when it appears or changes.
    fn log_new_faults(&mut self, validation: &Validation) {
        let rejections = validation.rejected.iter().map(ToString::to_string);
        let faults: Vec<_> = validation.notices().into_iter().chain(rejections).collect();
        for fault in faults.iter().filter(|&fault| !self.logged.contains(fault)) {
            log::warn!("source {}: {fault}", self.source.name);
        }
        self.logged = faults.into_iter().collect();
    }
}
