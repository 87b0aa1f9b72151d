//! What an operator uses in an incident: the history, overrides, and the impact on routes.

mod history;
mod impact;
mod overrides;
mod slurm_edits;

use std::process::{Command, Output};

use crate::support::daemon::{Daemon, TCP, VRPD};
use crate::support::export::{Table, vrp};

/// A view with a SLURM directory. Keys appended to it land in the view's table.
const VIEW: &str = "[[view]]\nname = 'default'\nslurm = ['slurm.d']\n";

/// VRPs of `10.N.0.0/16` with the origin N.
fn table(origins: impl IntoIterator<Item = u32>) -> Table {
    origins.into_iter().map(|origin| vrp(&format!("10.{origin}.0.0/16"), 16, origin)).collect()
}

fn serving(table: &Table, view_keys: &str) -> Daemon {
    let mut daemon = Daemon::new();
    std::fs::create_dir(daemon.path("slurm.d")).unwrap();
    daemon.write_export(table);
    daemon.configure(&format!("{TCP}{VIEW}{view_keys}\n{}", crate::support::daemon::SOURCE));
    daemon.start();
    daemon.wait_for_table();
    daemon
}

/// An underscore in `line` stands for a space within a word.
fn command(daemon: &Daemon, line: &str) -> Command {
    let mut command = Command::new(VRPD);
    command.args(line.split(' ').map(|word| {
        if word.contains('/') && word.contains("data") {
            word.into()
        } else {
            word.replace('_', " ")
        }
    }));
    command.args(["--config", "vrpd.toml"]).current_dir(daemon.dir()).env("SUDO_USER", "night");
    command
}

/// All that it prints, with single spaces within each line.
fn text(output: &Output) -> String {
    let text = String::from_utf8([&output.stdout[..], &output.stderr].concat()).unwrap();
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

#[track_caller]
fn vrpd(daemon: &Daemon, line: &str) -> String {
    let output = command(daemon, line).output().unwrap();
    assert!(output.status.success(), "{line}: {}", text(&output));
    text(&output)
}

#[track_caller]
fn refused(daemon: &Daemon, line: &str, cause: &str) {
    let output = command(daemon, line).output().unwrap();
    assert!(!output.status.success() && text(&output).contains(cause), "{line}: {}", text(&output));
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in:\n{text}"));
}

/// The changes, each without its time and serial.
#[track_caller]
fn changes(daemon: &Daemon, options: &str) -> Vec<String> {
    let all = vrpd(daemon, format!("changes {options}").trim());
    let lines = all.lines().filter(|line| !line.starts_with("vrpd:"));
    lines.map(|line| line.splitn(3, ' ').nth(2).unwrap().to_owned()).collect()
}
