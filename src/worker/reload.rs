//! Reading all that a reload needs. The process serves one reload.

use anyhow::{Result, ensure};

use super::messages::{Answer, ReloadJob};
use super::policy;
use super::slurm::{self, Occasion};
use crate::config::LoadedConfig;
use crate::source;
use crate::store::StateDir;
use crate::transport::{ssh, unix};

/// Refuses what `check` would, but for the fault of a source that the reload leaves as it is: a
/// validator that is down must not stand in the way of revoking a key.
pub fn load(job: ReloadJob) -> Result<Answer> {
    let mut loaded = LoadedConfig::read(job.config_source.load()?)?;
    ensure!(
        StateDir::new(&loaded.config.state_dir()) == job.state,
        "state-dir can change only with a restart"
    );
    ssh::provide_host_keys(&mut loaded, &job.state, &job.unsaved_keys)?;
    let is_socket_kept = job.options.is_dry_run
        || job
            .status_socket
            .is_some_and(|path| path == loaded.config.socket() && unix::is_socket(&path));
    let socket = if is_socket_kept { None } else { unix::listen_for_status(&mut loaded)? };
    // So far it has read only the operator's files. SLURM may come from a web server.
    policy::of_opener().enforce();
    slurm::require(&loaded.config, Occasion::Reload)?;
    let config = &loaded.config;
    let mut faults = source::faults_of_files(config);
    faults.extend(source::faults_of_new_exports(config, &job.sources));
    job.options.tolerate(&faults)?;
    loaded.warnings.append(&mut faults);
    Answer::new(loaded, socket)
}
