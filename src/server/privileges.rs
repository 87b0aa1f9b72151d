//! Giving up root.

use std::ffi::CString;
use std::fs;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::unistd::{self, User};

use crate::config::Config;

pub fn find_user(name: &str) -> Result<User> {
    User::from_name(name)?.with_context(|| format!("there is no user {name:?}"))
}

/// The user to become, unless none is set or the process is that user already.
pub fn wanted(config: &Config) -> Result<Option<User>> {
    let Some(name) = &config.user else { return Ok(None) };
    let user = find_user(name)?;
    let uid = unistd::geteuid();
    ensure!(uid == user.uid || uid.is_root(), "only root can become the user {name}");
    Ok((uid != user.uid).then_some(user))
}

pub fn drop_to(user: &User, config: &Config) -> Result<()> {
    let (name, state_dir) = (&user.name, config.state_dir());
    let is_owned = hand_over(&state_dir, user)?;
    ensure!(
        is_owned,
        "{0} belongs to another user; run: chown -R {name}: {0}",
        state_dir.display()
    );
    // One that exists may be anybody's, such as an empty /srv.
    if let Some(run_dir) = config.socket().parent().filter(|dir| !dir.exists()) {
        hand_over(run_dir, user)?;
    }
    unistd::initgroups(&CString::new(name.as_str())?, user.gid)
        .and_then(|()| unistd::setgid(user.gid))
        .and_then(|()| unistd::setuid(user.uid))
        .with_context(|| format!("cannot become the user {name}"))?;
    log::info!("running as the user {name}");
    Ok(())
}

/// Makes a directory the user's if it is new, or empty and not shared. Says whether it is the
/// user's.
fn hand_over(dir: &Path, user: &User) -> Result<bool> {
    let attempt = || {
        fs::create_dir_all(dir.parent().unwrap_or(dir))?;
        let _ = fs::DirBuilder::new().mode(0o750).create(dir);
        if fs::metadata(dir)?.mode() & 0o002 == 0 && fs::read_dir(dir)?.next().is_none() {
            lchown(dir, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        std::io::Result::Ok(fs::metadata(dir)?.uid() == user.uid.as_raw())
    };
    attempt().with_context(|| format!("cannot give {} to the user {}", dir.display(), user.name))
}
