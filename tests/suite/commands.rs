//! The commands that ask the running daemon.

use std::process::{Command, Output};

use serde_json::Value;

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SSH, TCP, VRPD};
use crate::support::export::{numbered, sample};
use crate::support::router::Router;
use crate::support::ssh::{Libssh, serving};

pub fn vrpd(daemon: &Daemon, arguments: &[&str]) -> Output {
    Command::new(VRPD).args(arguments).current_dir(daemon.dir()).output().unwrap()
}

fn ask(daemon: &Daemon, line: &str) -> Output {
    vrpd(daemon, &line.split(' ').chain(["--socket", "state/status.sock"]).collect::<Vec<_>>())
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn succeed(daemon: &Daemon, line: &str) -> String {
    let output = ask(daemon, line);
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// The standard error of a command that must fail.
#[track_caller]
pub fn fail(daemon: &Daemon, line: &str) -> String {
    let output = ask(daemon, line);
    assert_eq!(output.status.code(), Some(1), "{line}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

#[test]
fn one_command_says_who_is_behind_and_why() {
    let daemon = Daemon::serving(&sample(), &format!("{PROMPT_NOTIFY}{TCP}"));
    let [mut prompt, mut idle] = [2, 1].map(|version| daemon.router(version));
    prompt.load();
    idle.load();
    assert_eq!(succeed(&daemon, "sessions --behind"), "");
    daemon.publish(&numbered(0..5));
    idle.notified();
    prompt.sync();

    assert_says(&succeed(&daemon, "status"), "! 1 router behind");
    let table = succeed(&daemon, "sessions --behind");
    let [head, row] = table.lines().collect::<Vec<_>>()[..] else { panic!("{table}") };
    let under = |column| &row[head.find(column).unwrap()..];
    assert!(
        under("ROUTER").starts_with(&idle.stream().local_addr().unwrap().to_string()),
        "{table}"
    );
    assert!(
        under("BEHIND").starts_with("1 ") && under("NOTE").starts_with("was notified"),
        "{table}"
    );
    idle.sync();
    assert_eq!(succeed(&daemon, "sessions --behind"), "");
}

#[test]
fn sessions_are_filtered() {
    let (daemon, key) = serving(&sample(), &format!("{TCP}{SSH}"));
    let (mut plain, mut secure) =
        (daemon.router(1), Router::new(Libssh::connect(daemon.address("ssh"), &key), 2));
    plain.load();
    secure.load();
    for (filter, versions) in [
        ("--transport ssh", &[2][..]),
        ("--transport tcp --view default", &[1]),
        ("--address 127.0.0.0/8", &[1, 2]),
        ("--address 192.0.2.1", &[]),
        ("--view other", &[]),
    ] {
        let rows: Vec<Value> =
            serde_json::from_str(&succeed(&daemon, &format!("sessions --json {filter}"))).unwrap();
        assert_eq!(
            rows.iter().map(|row| row["version"].as_i64().unwrap()).collect::<Vec<_>>(),
            versions,
            "{filter}"
        );
    }
}

#[test]
fn disconnect_ends_one_session() {
    let daemon = Daemon::serving(&sample(), TCP);
    let [mut gone, mut kept] = [2, 2].map(|version| daemon.router(version));
    gone.load();
    kept.load();
    let line = format!("disconnect {}", daemon.sessions()[0]["id"]);
    assert_says(&succeed(&daemon, &line), &gone.stream().local_addr().unwrap().to_string());
    assert_eq!(gone.receive(), None);
    kept.sync();
    daemon.wait_for_log("at the operator's request");
    assert_says(&fail(&daemon, &line), "there is no session");
    assert_eq!(ask(&daemon, "disconnect all").status.code(), Some(2));
}

#[test]
fn refresh_reports_the_outcome() {
    let daemon = Daemon::serving(&numbered(0..5000), TCP);
    daemon.write("export.json", "{\"roas\": [");
    assert_says(&fail(&daemon, "refresh"), "source export: ");
    assert_says(&succeed(&daemon, "status"), "! source export: ");
    daemon.write_export(&numbered(0..100));
    assert_says(&fail(&daemon, "refresh"), "`vrpd refresh --force` takes it");
    assert_eq!(daemon.router(2).load().len(), 5000);
    let said = succeed(&daemon, "refresh --force");
    assert_says(&said, &format!("view default: serial {}", daemon.serial().unwrap()));
    assert_eq!(daemon.router(2).load().len(), 100);
}

#[test]
fn each_command_says_what_to_do_without_a_daemon() {
    for line in ["status", "sessions", "reload", "refresh", "disconnect 1"] {
        let said = fail(&Daemon::new(), line);
        assert_says(&said, "no daemon answers at state/status.sock");
        assert_says(&said, "vrpd serve");
    }
}
