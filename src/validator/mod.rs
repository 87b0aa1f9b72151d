//! The relying party: from trust anchors to records.

mod anchor;
mod aspa;
mod ber;
mod ca;
mod cache;
mod constraints;
mod der;
mod describe;
mod deviations;
mod driver;
mod eviction;
mod fetch;
mod findings;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod ghostbusters;
pub mod inspect;
mod limits;
mod manifest;
mod names;
mod object;
mod outcome;
mod panics;
mod profile;
mod publication_point;
mod record_summary;
mod relying_party;
mod repeats;
mod repositories;
mod resources;
mod roa;
mod schedule;
mod settings;
mod signed;
mod summary;
mod table;
mod tak;
#[cfg(test)]
mod tests;
mod tree;
mod withdrawals;
mod x509;

use std::path::PathBuf;

use anyhow::Result;

use crate::confine::{self, Policy, Role};
use crate::payload::Dataset;
use crate::payload::validation::Validation;
use crate::store;
pub use driver::Validator;
pub use limits::Limits;
pub use settings::Settings;

/// What a process may touch that does nothing but validate. This makes the cache's directory.
pub fn policy(cache: PathBuf, mirror: Option<PathBuf>) -> Policy {
    let _ = store::create_dir(&cache);
    // The number of threads follows the control group's share of the processors.
    let limits = ["/proc", "/sys/fs/cgroup"].map(PathBuf::from);
    let rsync = fetch::rsync_program().unwrap_or("/usr/bin/rsync".into());
    if confine::is_script(&rsync) {
        log::warn!("{} is a script, so the validator may read and run any file", rsync.display());
    }
    Policy {
        read: confine::libraries().into_iter().chain(limits).chain(mirror).collect(),
        write: vec![cache, "/dev/null".into()],
        execute: confine::program(rsync),
        ..Policy::new(Role::Validator)
    }
}

pub fn check_tals(tals: &[PathBuf]) -> Result<()> {
    anchor::read_tals(tals, &[]).map(drop)
}

/// One pass over all repositories. `progress` is told how many CAs have been visited.
pub fn validate(settings: Settings, progress: impl FnMut(usize)) -> Result<(Dataset, Validation)> {
    let mut validator = Validator::start(settings)?;
    validator.finish_pass(progress);
    let generated = Some(validator.now().wall);
    let party = &mut validator.party;
    let records = party.records().cloned().unwrap_or_default();
    let data = Dataset { generated, ..records.to_dataset(party.anchor_names()) };
    Ok((data, party.validation(usize::MAX)))
}
