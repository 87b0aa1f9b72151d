//! Reading all that a reload needs. The process serves one reload.

use anyhow::{Context, Result, ensure};

use super::messages::{Answer, ReloadJob};
use super::policy;
use super::slurm::{self, Occasion};
use crate::config::{Config, LoadedConfig, Source};
use crate::store::StateDir;
use crate::sys;
use crate::transport::{ssh, unix};

/// Refuses a configuration whose SLURM is bad.
pub fn load(job: ReloadJob) -> Result<Answer> {
    let mut loaded = LoadedConfig::read(job.config_source.load()?)?;
    ensure!(
        StateDir::new(&loaded.config.state_dir()) == job.state,
        "state-dir can change only with a restart"
    );
    check_successors(&loaded.config, &job.sources)?;
    ssh::provide_host_keys(&mut loaded, &job.state, &job.unsaved_keys)?;
    let is_socket_kept = job
        .status_socket
        .is_some_and(|path| path == loaded.config.socket() && unix::is_socket(&path));
    let socket = if is_socket_kept { None } else { unix::listen_for_status(&mut loaded)? };
    // So far it has read only the operator's files. SLURM may come from a web server.
    policy::of_opener().enforce();
    slurm::require(&loaded.config, Occasion::Reload)?;
    Answer::new(loaded, socket)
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
