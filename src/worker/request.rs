//! A worker that answers the server's questions, one after another.

use anyhow::{Context, Result, bail};

use super::link::{HEARTBEAT, Link, report};
use super::messages::{Answer, Command, Report, RequestId, WorkerRequest};
use super::slurm::{self, Occasion};
use crate::config::{Config, ConfigSource, LoadedConfig, Source};
use crate::store::StateDir;
use crate::sys;
use crate::transport::ssh;

pub fn answer_all(id: RequestId, first: WorkerRequest, mut link: Link) -> Result<()> {
    let mut command = Some(Command::Ask(id, Box::new(first)));
    loop {
        if let Some(Command::Ask(id, request)) = command {
            report(&Report::Answer(id, run(*request).map_err(|error| format!("{error:#}"))));
            report(&Report::Alive(Default::default()));
        }
        command = link.wait(HEARTBEAT, None);
    }
}

fn run(request: WorkerRequest) -> Result<Answer> {
    match request {
        WorkerRequest::Verify { password, hashes } => {
            let place = hashes.iter().position(|hash| ssh::password::verify(&password.0, &hash.0));
            Answer::new(place, None)
        }
        WorkerRequest::Load { config_source, state, sources } => {
            Answer::new(load(&config_source, &state, &sources)?, None)
        }
        WorkerRequest::Table(..) => bail!("this worker has no tables"),
    }
}

/// Reads all that a reload needs, and refuses a configuration whose SLURM is bad.
fn load(
    config_source: &ConfigSource,
    state: &StateDir,
    sources: &[Source],
) -> Result<LoadedConfig> {
    let mut loaded = LoadedConfig::read(config_source.load()?)?;
    anyhow::ensure!(
        StateDir::new(&loaded.config.state_dir()) == *state,
        "state-dir can change only with a restart"
    );
    check_successors(&loaded.config, sources)?;
    slurm::require(&loaded.config, Occasion::Reload)?;
    ssh::provide_host_keys(&mut loaded, state)?;
    Ok(loaded)
}

/// A slip in a path would replace a source by one without data.
fn check_successors(config: &Config, old: &[Source]) -> Result<()> {
    let lacks = |sources: &[Source], source: &Source| {
        sources.iter().all(|other| other.name != source.name && other.from != source.from)
    };
    let Some(dropped) = old.iter().find(|old| lacks(&config.sources, old)) else { return Ok(()) };
    let new = config.sources.iter().filter(|new| lacks(old, new));
    for path in new.filter_map(|source| source.from.path()) {
        let name = &dropped.name;
        let shown = path.display();
        let context =
            || format!("source {name} would be dropped for {shown}, which cannot be read");
        sys::open_at_once(path).with_context(context)?;
    }
    Ok(())
}
