//! The status socket's file.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mio::net::UnixStream;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::LoadedConfig;
use crate::store;

pub fn mode(is_shared: bool) -> u32 {
    if is_shared { 0o660 } else { 0o600 }
}

pub fn is_socket(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|meta| meta.file_type().is_socket())
}

/// Makes the status socket. Where the disk takes no new file, there is a warning in its place.
pub fn listen_for_status(loaded: &mut LoadedConfig) -> Result<Option<OwnedFd>> {
    let path = loaded.config.socket();
    let bound = listen(&path, loaded.config.status.group_access)
        .with_context(|| format!("cannot make the status socket {}", path.display()));
    let is_in_state_dir = path.starts_with(loaded.config.state_dir());
    match bound {
        Err(error) if is_in_state_dir && store::is_unwritable(&error) => {
            let advice = "commands cannot reach this daemon until a reload (SIGHUP) can make it";
            loaded.warnings.push(format!("{error:#}; {advice}"));
            Ok(None)
        }
        bound => bound.map(Some),
    }
}

fn listen(path: &Path, is_shared: bool) -> Result<OwnedFd> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    if fs::symlink_metadata(path).is_ok() {
        remove_if_dead(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path).context("set [status] socket to a shorter path")?)?;
    // Nobody can connect before it listens.
    fs::set_permissions(path, fs::Permissions::from_mode(mode(is_shared)))?;
    socket.listen(128)?;
    Ok(socket.into())
}

pub fn remove_if_dead(path: &Path) -> Result<()> {
    ensure!(is_socket(path), "another kind of file is in its place");
    let is_dead =
        UnixStream::connect(path).is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock);
    ensure!(is_dead, "another process listens on it");
    Ok(fs::remove_file(path)?)
}
