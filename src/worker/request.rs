//! A worker that answers the server's questions, one after another.

use anyhow::{Context, Result};
use serde_json::{Value, to_value};

use super::link::{Link, report};
use super::messages::{Command, Report, WorkerRequest};
use super::{exceptions, export, lookup};
use crate::config::{Config, ConfigSource, LoadedConfig};
use crate::store::StateDir;
use crate::sys;
use crate::transport::ssh;

pub fn answer_all(first: WorkerRequest, mut link: Link) -> Result<()> {
    let mut commands = vec![Command::Ask(Box::new(first))];
    let mut views = lookup::Cache::default();
    loop {
        for command in commands {
            if let Command::Ask(request) = command {
                report(&Report::Answer(
                    run(*request, &mut views).map_err(|error| format!("{error:#}")),
                ));
                report(&Report::Alive(Default::default()));
            }
        }
        commands = link.next();
    }
}

fn run(request: WorkerRequest, views: &mut lookup::Cache) -> Result<Value> {
    Ok(match request {
        WorkerRequest::Verify { password, hashes } => {
            to_value(hashes.iter().position(|hash| ssh::password::verify(&password.0, &hash.0)))?
        }
        WorkerRequest::Load { config_source, state, sources } => {
            to_value(load(&config_source, &state, &sources)?)?
        }
        WorkerRequest::Export { view, gzip, has } => {
            to_value(export::export(&view, gzip, &has).inspect(|_| sys::trim_heap())?)?
        }
        WorkerRequest::Lookup { view, question } => views.answer(view, &question)?.into(),
    })
}

/// Reads all that a reload needs, and refuses a configuration whose SLURM is bad.
fn load(
    config_source: &ConfigSource,
    state: &StateDir,
    sources: &[String],
) -> Result<LoadedConfig> {
    let mut loaded = LoadedConfig::read(config_source.load()?)?;
    anyhow::ensure!(
        StateDir::new(&loaded.config.state_dir()) == *state,
        "state-dir can change only with a restart"
    );
    check_successors(&loaded.config, sources)?;
    // A web server that is down must not stand in the way of revoking a key.
    exceptions::require(&loaded.config, |view| {
        view.slurm.iter().any(|location| location.path().is_none())
    })?;
    ssh::provide_host_keys(&mut loaded, state)?;
    Ok(loaded)
}

/// A source without a name is known by its file's, so a slip in a path would replace it by one
/// without data.
fn check_successors(config: &Config, known: &[String]) -> Result<()> {
    let is_dropped = |name: &&String| config.sources.iter().all(|source| source.name != **name);
    let Some(dropped) = known.iter().find(is_dropped) else { return Ok(()) };
    let new = config.sources.iter().filter(|source| !known.contains(&source.name));
    for path in new.filter_map(|source| source.from.path()) {
        let context = || {
            format!(
                "source {dropped} would be dropped for {}, which cannot be read",
                path.display()
            )
        };
        sys::open_at_once(path).with_context(context)?;
    }
    Ok(())
}
