//! What the log says, and what it leaves out.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;

use crate::commands::assert_says;
use crate::support::daemon::{Daemon, SOURCE, SSH, TCP, VRPD};
use crate::support::export::{sample, visible};
use crate::support::ssh::{Key, OpenSsh, login, serving};
use crate::support::{connect, pdu, wait_for, wait_until};

#[track_caller]
fn line_with(daemon: &Daemon, text: &str) -> String {
    wait_for(text, || daemon.log().lines().find(|line| line.contains(text)).map(String::from))
}

/// How many connections the log shows, and how many it says it left out.
fn connections(log: &str) -> (usize, usize) {
    let lines = || log.lines().filter(|line| line.ends_with(": connected"));
    let sum = |line: &str| line.split_once("left out ")?.1.split(' ').next()?.parse::<usize>().ok();
    (lines().filter(|line| sum(line).is_none()).count(), lines().filter_map(sum).sum())
}

/// Starts `vrpd serve` at the end of a shell's command line.
fn start_in_shell(daemon: &mut Daemon, before: &str, after: &str) {
    daemon.write_export(&sample());
    daemon.configure(&format!("{TCP}{SOURCE}"));
    daemon.set_command(&[
        "sh",
        "-c",
        &format!("{before} exec \"$0\" serve --config vrpd.toml {after}"),
        VRPD,
    ]);
    daemon.start();
    daemon.wait_for_table();
}

#[test]
fn a_storm_is_rationed_and_counted_and_hides_no_other_event() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    (0..500).for_each(|_| _ = daemon.router(1).load());
    daemon.request("POST", "/reload");
    assert!(daemon.stop(Signal::TERM).success());
    let (shown, left_out) = connections(&daemon.log());
    assert!(shown >= 50 && left_out > 0, "{shown} shown");
    assert_eq!(shown + left_out, 500);
    assert_says(&daemon.log(), "reloaded");
}

#[test]
fn a_log_that_nobody_reads_stalls_no_router_and_its_losses_are_told() {
    let mut daemon = Daemon::new();
    mkfifoat(CWD, daemon.path("pipe"), Mode::RWXU).unwrap();
    let mut pipe = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(daemon.path("pipe"))
        .unwrap();
    while pipe.write(&[b'\n'; 4096]).is_ok() {}
    start_in_shell(&mut daemon, "", "2>pipe");
    (0..100).for_each(|_| assert_eq!(daemon.router(2).load(), &sample()));
    // The pipe stays full past the end of a window, when the first sum is due.
    let age = |daemon: &Daemon| daemon.status()["views"][0]["age_seconds"].as_u64().unwrap();
    wait_until("a window to end", || age(&daemon) > 6);
    let mut log = Vec::new();
    wait_until("the sum of what was left out", || {
        let _ = pipe.read_to_end(&mut log);
        connections(&String::from_utf8_lossy(&log)) == (0, 100)
    });
}

#[test]
fn the_journal_gets_priorities_in_place_of_times() {
    let mut daemon = Daemon::new();
    start_in_shell(&mut daemon, "export JOURNAL_STREAM=$(stat -c %d:%i log);", "");
    daemon.write("vrpd.toml", "nonsense");
    daemon.request("POST", "/reload");
    assert!(line_with(&daemon, "listening on").starts_with("<6>listening on"));
    assert!(line_with(&daemon, "reload failed").starts_with("<3>reload failed"));
}

#[test]
fn a_failed_login_names_its_stage_and_cause() {
    let (daemon, key) = serving(&sample(), SSH);
    let address = daemon.address("ssh");
    connect(address).write_all(b"SSH-").unwrap();
    line_with(&daemon, "login failed waiting for the SSH banner");

    let _old = OpenSsh::connect(address, &key, &["-oCiphers=3des-cbc"]);
    let line = line_with(&daemon, "login failed in key exchange");
    for part in ["no common algorithm", "the router offered 3des-cbc", "vrpd offered", "OpenSSH"] {
        assert_says(&line, part);
    }

    let stranger = Key::generate(daemon.path("stranger"));
    assert!(login(address, "rpki", &stranger).is_none());
    assert_says(&line_with(&daemon, "login failed in authentication"), &stranger.fingerprint());

    drop(login(address, "rpki", &key).unwrap());
    line_with(&daemon, "login failed waiting for the subsystem request");
}

#[test]
fn max_version_is_named_only_when_a_router_fails_after_aspas() {
    for (table, version, is_named) in
        [(sample(), 2, true), (sample(), 1, false), (visible(&sample(), 1), 2, false)]
    {
        let daemon = Daemon::serving(&table, TCP);
        let mut router = daemon.router(version);
        router.load();
        router.send(&pdu::encode(version, 10, pdu::CORRUPT_DATA, &[0; 8]));
        drop(router);
        let line = line_with(&daemon, "the router reported");
        assert_eq!(line.contains("max-version = 1"), is_named, "{line}");
    }
}
