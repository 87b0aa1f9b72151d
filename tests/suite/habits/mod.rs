//! Ordinary files, mistakes and habits of operators.

mod check;
mod configuration;
mod files;
mod reload;

use std::path::Path;
use std::process::Command;

use crate::support::daemon::{Daemon, VRPD};

/// Runs a shell command in the daemon's directory, with `vrpd` on the path. Gives all its output.
#[track_caller]
pub fn shell(daemon: &Daemon, line: &str, code: i32) -> String {
    let dir = Path::new(VRPD).parent().unwrap().display();
    let mut bash = Command::new("bash");
    bash.args(["-o", "pipefail", "-c", &format!("PATH='{dir}':$PATH; exec 2>&1; {line}")]);
    let output = bash.current_dir(daemon.dir()).env_remove("COLUMNS").output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert_eq!(output.status.code(), Some(code), "{line}: {text}");
    text
}

#[track_caller]
pub fn says(daemon: &Daemon, line: &str, code: i32, parts: &[&str]) -> String {
    let text = shell(daemon, line, code);
    parts.iter().for_each(|part| assert!(text.contains(part), "{line}: no {part:?} in {text}"));
    text
}
