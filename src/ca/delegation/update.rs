//! One round with everyone: ask the parents, sign, and send the result to the repository.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{child, publisher};
use crate::ca::{Home, Schedule, State, publish};

/// Signs if anything has changed, or if `is_due` says so. A parent that fails costs only its own
/// news; the errors of those are returned.
pub fn update(
    dir: &Path,
    schedule: &Schedule,
    is_due: impl Fn(&State) -> bool,
) -> Result<Vec<anyhow::Error>> {
    let (_, state) = Home::open(dir)?;
    state.uri("")?;
    let names = state.parties.parents.keys();
    let failures = Vec::from_iter(names.filter_map(|name| {
        child::follow(dir, name).with_context(|| format!("parent {name}")).err()
    }));
    let (home, mut state) = Home::open(dir)?;
    ensure!(
        !state.is_delegated || state.period.is_some() || !state.parties.parents.is_empty(),
        "there is no parent yet; start with `vrpd ca request parent`"
    );
    if state.edited.is_some() || is_due(&state) || (!state.is_announced && state.uris.is_some()) {
        publish(&home, &mut state, schedule)?;
    }
    drop(home);
    if let Err(error) = publisher::send(dir).context("repository") {
        return Ok(failures.into_iter().chain([error]).collect());
    }
    Ok(failures)
}
