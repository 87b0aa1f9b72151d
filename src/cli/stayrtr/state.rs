//! Finding a state directory, for units and containers that were written for a program without one.

use std::env;
use std::fs::{self, DirBuilder};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Access, access};
use rustix::process::geteuid;

use crate::config::Config;

/// No two instances can listen on one address, so the `first` names an instance across restarts.
pub fn choose(first: SocketAddr) -> Result<PathBuf> {
    let instance = match (first.ip(), first.port()) {
        (_, 0) => format!("pid-{}", std::process::id()),
        (address, port) if address.is_unspecified() => port.to_string(),
        (address, port) => format!("{address}-{port}"),
    };
    let from_systemd =
        |name| env::split_paths(&env::var_os(name)?).next().filter(|path| path.is_absolute());
    // Beside vrpd's own directory, which may belong to another user.
    let usual = || Config::default().state_dir().with_file_name("vrpd-stayrtr");
    let own = [
        Some(from_systemd("STATE_DIRECTORY").unwrap_or_else(usual)),
        from_systemd("RUNTIME_DIRECTORY"),
    ];
    let own = own.into_iter().flatten().map(|parent| parent.join(&instance));

    // Whoever takes the foreseeable name first costs the history, but cannot prevent a start.
    let name = format!("vrpd-stayrtr-{}-{instance}", geteuid().as_raw());
    let names = [name.clone(), format!("{name}-{:08x}", fastrand::u32(..))];
    let temporary = [env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()];
    let temporary =
        temporary.iter().filter(|parent| parent.is_absolute() && is_safe_parent(parent));
    let shared = temporary.flat_map(|parent| names.iter().map(|name| parent.join(name)));
    own.chain(shared)
        .find(|dir| claim(dir))
        .context("found no writable place for the state; give -state-dir")
}

/// Whether other users are unable to replace what we make in it.
fn is_safe_parent(parent: &Path) -> bool {
    fs::metadata(parent).is_ok_and(|meta| {
        [0, geteuid().as_raw()].contains(&meta.uid())
            && (meta.mode() & 0o002 == 0 || meta.mode() & 0o1000 != 0)
    })
}

/// Makes the directory, or takes one that is ours alone and no symbolic link.
fn claim(dir: &Path) -> bool {
    let is_private = |meta: fs::Metadata| {
        meta.is_dir() && meta.uid() == geteuid().as_raw() && meta.mode() & 0o022 == 0
    };
    net::SocketAddr::from_pathname(dir.join("status.sock")).is_ok()
        && DirBuilder::new().recursive(true).mode(0o700).create(dir).is_ok()
        && fs::symlink_metadata(dir).is_ok_and(is_private)
        && access(dir, Access::WRITE_OK).is_ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn only_a_private_directory_is_claimed() {
        let parent = tempfile::tempdir().unwrap();
        let [new, link, open] = ["new", "link", "open"].map(|name| parent.path().join(name));
        assert!(claim(&new) && claim(&new));
        assert_eq!(new.metadata().unwrap().mode() & 0o777, 0o700);
        symlink(&new, &link).unwrap();
        fs::create_dir(&open).unwrap();
        fs::set_permissions(&open, PermissionsExt::from_mode(0o777)).unwrap();
        assert!(!claim(&link) && !claim(&open) && !claim(&new.join("x".repeat(100))));
        assert!(!is_safe_parent(&open));
        fs::set_permissions(&open, PermissionsExt::from_mode(0o1777)).unwrap();
        assert!(is_safe_parent(&open));
    }
}
