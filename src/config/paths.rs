//! Where files are when the configuration does not say.

use std::env;
use std::path::{Path, PathBuf};

use super::Config;

const SYSTEM_STATE_DIR: &str = "/var/lib/vrpd";
const SYSTEM_SOCKET: &str = "/run/vrpd/status.sock";
const SOCKET_NAME: &str = "status.sock";

impl Config {
    pub fn state_dir(&self) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(|| default_state_dir(self.user.is_some()))
    }

    /// A state directory of one's own holds the socket too, so that several instances can share a
    /// machine.
    pub fn socket(&self) -> PathBuf {
        let state_dir = self.state_dir();
        match (&self.status.socket, directory_in("RUNTIME_DIRECTORY")) {
            (Some(socket), _) => socket.clone(),
            (None, Some(runtime))
                if Some(&state_dir) == directory_in("STATE_DIRECTORY").as_ref() =>
            {
                runtime.join(SOCKET_NAME)
            }
            _ if state_dir == Path::new(SYSTEM_STATE_DIR) => SYSTEM_SOCKET.into(),
            _ => state_dir.join(SOCKET_NAME),
        }
    }

    /// Makes every relative path start at `base`.
    pub(super) fn resolve(&mut self, base: &Path) {
        self.key_files().for_each(|path| *path = base.join(&*path));
        for path in self
            .state_dir
            .iter_mut()
            .chain(&mut self.slurm_options.ca_file)
            .chain(&mut self.status.socket)
        {
            *path = base.join(&*path);
        }
        self.sources.iter_mut().for_each(|source| source.resolve(base));
        self.views
            .iter_mut()
            .flat_map(|view| &mut view.watch)
            .for_each(|path| *path = base.join(&*path));
        let of_views = self.views.iter_mut().flat_map(|view| &mut view.slurm);
        of_views.chain(&mut self.slurm).for_each(|location| location.resolve(base));
    }
}

/// The socket of this user's own daemon if there is one, else the system's.
pub fn default_socket() -> PathBuf {
    let own = Config::default().socket();
    if own.exists() || !Path::new(SYSTEM_SOCKET).parent().is_some_and(Path::exists) {
        own
    } else {
        SYSTEM_SOCKET.into()
    }
}

/// With a `user`, the answer must be the same before and after giving up root.
fn default_state_dir(has_user: bool) -> PathBuf {
    if let Some(from_systemd) = directory_in("STATE_DIRECTORY") {
        return from_systemd;
    }
    let xdg =
        directory_in("XDG_STATE_HOME").or_else(|| Some(env::home_dir()?.join(".local/state")));
    match xdg {
        Some(xdg) if !has_user && !rustix::process::geteuid().is_root() => xdg.join("vrpd"),
        _ => SYSTEM_STATE_DIR.into(),
    }
}

#[cfg(feature = "rpki")]
pub fn default_cache_dir() -> PathBuf {
    let xdg = directory_in("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    xdg.unwrap_or_else(|| "/var/cache".into()).join("vrpd")
}

fn directory_in(variable: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os(variable)?).next().filter(|path| path.is_absolute())
}
