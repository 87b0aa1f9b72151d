//! What each worker may touch: by itself, and through its opener.

use std::path::PathBuf;

use super::messages::{SourceJob, ViewsJob};
use crate::config::{Location, Source};
use crate::confine::opener::Grants;
use crate::confine::{self, Policy, Role};
use crate::source::slurm;

pub fn grants_of_source(source: &Source) -> Grants {
    let files = [
        &source.ca_file,
        &source.client_cert,
        &source.client_key,
        &source.ssh_key,
        &source.password_file,
        &source.known_hosts,
    ];
    let key_file = source.tcp_key.iter().flat_map(|key| &key.file);
    let paths = files.into_iter().flatten().chain(key_file).chain(&source.tals).cloned();
    let paths = paths.chain(source.tals.iter().map(|tal| tal.with_extension("constraints")));
    Grants {
        paths: paths.chain(source.from.path().map(PathBuf::from)).collect(),
        extensions: if source.tals.is_empty() {
            vec![]
        } else {
            vec!["tal".into(), "constraints".into()]
        },
        tree: source.mirror.clone(),
        resolves_names: source.from.path().is_none(),
    }
}

/// Nothing for views without SLURM and watched routes.
pub fn grants_of_views(job: &ViewsJob) -> Option<Grants> {
    let locations = || job.slurm.values().flatten();
    let paths = locations().filter_map(Location::path).map(PathBuf::from);
    let paths = paths.chain(job.watches.values().map(|watch| watch.path.clone()));
    (locations().next().is_some() || !job.watches.is_empty()).then(|| Grants {
        paths: paths.chain(job.slurm_options.ca_file.clone()).collect(),
        extensions: slurm::EXTENSIONS.map(String::from).into(),
        tree: None,
        resolves_names: locations().any(|location| location.url().is_some()),
    })
}

pub fn of_source(job: &SourceJob) -> Policy {
    match &job.source.from {
        Location::File(_) => Policy::new(Role::Offline),
        #[cfg(feature = "rpki")]
        Location::Rpki => {
            let cache = job.state.rpki_cache(&job.source.name);
            crate::validator::policy(cache, job.source.mirror.clone())
        }
        // libssh loads parts of OpenSSL when it needs them.
        Location::Rtr(url) if url.scheme() == "ssh" => {
            Policy { read: confine::libraries(), ..Policy::new(Role::Client) }
        }
        _ => Policy::new(Role::Client),
    }
}

pub fn of_views(job: &ViewsJob) -> Policy {
    Policy { write: vec![job.state.tables()], ..Policy::new(Role::Views) }
}

/// The system's resolver reads what it likes, and a granted path may be a link to anywhere.
pub fn of_opener() -> Policy {
    Policy { read: vec!["/".into()], ..Policy::new(Role::Opener) }
}
