//! Keeping each process to its job: Landlock limits its files, and seccomp its system calls.

mod files;
pub mod opener;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
mod system_calls;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

#[cfg(feature = "rpki")]
pub use files::is_script;
pub use files::{Identity, libraries, program};

/// What a process is for. It decides the system calls that the process may make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Whatever it starts inherits its limits, so it may do all that any worker may.
    Launcher,
    Server,
    /// Opens files and resolves names for one worker.
    Opener,
    /// Works on what it is given: a file, a password or the log.
    Offline,
    /// Downloads, or follows a cache.
    Client,
    /// Writes the journal, and downloads SLURM.
    Views,
    #[cfg(feature = "rpki")]
    Validator,
    #[cfg(feature = "rpki")]
    Rsync,
}

/// What one process may do. A directory stands for all that is below it.
pub struct Policy {
    pub role: Role,
    pub read: Vec<PathBuf>,
    pub write: Vec<PathBuf>,
    pub execute: Vec<PathBuf>,
    /// If set, the only TCP port that it may connect to.
    pub port: Option<u16>,
}

/// Which of the two mechanisms are in force.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confinement {
    pub landlock: bool,
    pub seccomp: bool,
}

/// A policy in force. Landlock's rules hold for the files that the paths named at that time.
pub struct Enforced {
    pub confinement: Confinement,
    identities: Vec<(PathBuf, Identity)>,
}

impl Policy {
    /// No file may be opened.
    pub fn new(role: Role) -> Policy {
        Policy { role, read: vec![], write: vec![], execute: vec![], port: None }
    }

    /// Confines the calling thread, and all that it starts from now on, as far as the kernel can.
    pub fn enforce(self) -> Enforced {
        let paths = self.read.iter().chain(&self.write).chain(&self.execute);
        let identities = paths.map(|path| (path.clone(), Identity::of(path))).collect();
        let landlock = self.role != Role::Launcher && files::restrict(&self);
        let seccomp = restrict_system_calls(self.role);
        Enforced { confinement: Confinement { landlock, seccomp }, identities }
    }
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64"))]
use system_calls::restrict as restrict_system_calls;

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64", target_arch = "riscv64")))]
fn restrict_system_calls(_: Role) -> bool {
    false
}

impl Enforced {
    /// Whether a path now names another file, which only a new process can be allowed to use.
    pub fn is_outdated(&self) -> bool {
        let has_changed = |(path, old): &(PathBuf, Identity)| Identity::of(path) != *old;
        self.confinement.landlock && self.identities.iter().any(has_changed)
    }
}

impl Confinement {
    /// What to tell the operator, if anything is missing.
    pub fn warning(self) -> Option<String> {
        let missing = match (self.landlock, self.seccomp) {
            (true, true) => return None,
            (false, true) => "Landlock",
            (true, false) => "seccomp",
            (false, false) => "Landlock and seccomp",
        };
        Some(format!("running without {missing}, which this system lacks or does not allow"))
    }
}
