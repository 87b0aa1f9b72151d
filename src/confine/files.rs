//! The Landlock ruleset.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use landlock::{
    ABI, Access, AccessFs, AccessNet, NetPort, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetError, RulesetStatus, Scope, path_beneath_rules,
};

use super::{Policy, Role};

/// The newest that the rules were written for. An older kernel enforces what it knows.
const NEWEST: ABI = ABI::V6;
const LIBRARIES: [&str; 11] = [
    "/lib",
    "/lib64",
    "/usr/lib",
    "/usr/lib64",
    "/usr/local/lib",
    "/usr/local/lib64",
    "/usr/share/crypto-policies",
    "/etc/crypto-policies",
    "/etc/ssl/openssl.cnf",
    "/etc/pki/tls/openssl.cnf",
    "/etc/ld.so.cache",
];

/// Which file a path names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Present { device: u64, inode: u64 },
    Missing { can_be_made: bool },
}

impl Identity {
    pub fn of(path: &Path) -> Identity {
        if let Ok(meta) = fs::metadata(path) {
            return Identity::Present { device: meta.dev(), inode: meta.ino() };
        }
        let has_room = |dir: &Path| {
            let space = rustix::fs::statvfs(dir);
            space.is_ok_and(|fs| fs.f_bavail > 0 && (fs.f_favail > 0 || fs.f_files == 0))
        };
        let is_writable = |dir| rustix::fs::access(dir, rustix::fs::Access::WRITE_OK).is_ok();
        let parent = path.ancestors().find(|dir| dir.exists());
        Identity::Missing {
            can_be_made: parent.is_some_and(|dir| is_writable(dir) && has_room(dir)),
        }
    }
}

/// The shared libraries and their settings.
pub fn libraries() -> Vec<PathBuf> {
    let own = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let paths = LIBRARIES.into_iter().map(PathBuf::from).chain(env::split_paths(&own));
    paths.filter(|path| path.exists()).collect()
}

/// What must be executable to run a program: its file, and the directory of the dynamic loader,
/// whose own file an upgrade may replace. A script may run anything.
pub fn program(path: PathBuf) -> Vec<PathBuf> {
    if is_script(&path) {
        return vec!["/".into()];
    }
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let mut mapped = maps.lines().filter_map(|line| line.split_whitespace().nth(5));
    let loader = mapped.find(|file| file.contains("/ld-"));
    loader
        .and_then(|file| Path::new(file).parent())
        .map(PathBuf::from)
        .into_iter()
        .chain([path])
        .collect()
}

pub fn is_script(path: &Path) -> bool {
    let mut start = [0; 2];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *b"#!"
}

/// Says whether the kernel enforces it.
pub(super) fn restrict(policy: &Policy) -> bool {
    try_to_restrict(policy).is_ok_and(|status| status != RulesetStatus::NotEnforced)
}

fn try_to_restrict(policy: &Policy) -> Result<RulesetStatus, RulesetError> {
    let read = AccessFs::ReadFile | AccessFs::ReadDir;
    let write = AccessFs::WriteFile | AccessFs::Truncate | AccessFs::Refer;
    let create = AccessFs::MakeReg | AccessFs::MakeDir | AccessFs::RemoveFile | AccessFs::RemoveDir;
    let mut ruleset = Ruleset::default().handle_access(AccessFs::from_all(NEWEST))?;
    // The server ends workers, which are not its own kind.
    if policy.role != Role::Server {
        ruleset = ruleset.scope(Scope::Signal)?;
    }
    if policy.port.is_some() {
        ruleset = ruleset.handle_access(AccessNet::ConnectTcp)?;
    }
    let ports = policy.port.map(|port| NetPort::new(port, AccessNet::ConnectTcp));
    let status = ruleset
        .create()?
        .add_rules(path_beneath_rules(policy.read.iter().chain(&faked_clock()), read))?
        .add_rules(path_beneath_rules(&policy.write, read | write | create))?
        .add_rules(path_beneath_rules(&policy.execute, read | AccessFs::Execute))?
        .add_rules(ports.map(Ok::<_, RulesetError>))?
        .restrict_self()?;
    Ok(status.ruleset)
}

/// libfaketime, with which a wrong clock is rehearsed, reads the time from a file that is replaced.
fn faked_clock() -> Option<PathBuf> {
    let file = std::path::absolute(env::var_os("FAKETIME_TIMESTAMP_FILE")?).ok()?;
    file.parent().map(PathBuf::from)
}
