//! The whole fleet at a glance: absent routers, the record of connections, digests and the page.

mod page;

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SSH, TCP, VRPD};
use crate::support::export::{numbered, sample};
use crate::support::ssh::{self, Key};
use crate::support::{run, wait_for, wait_until};

const ENTRIES: &str = "[[router]]\nname = 'here'\naddresses = ['127.0.0.1']\n\
                       [[router]]\nname = 'away'\naddresses = ['192.0.2.7']\n";

fn vrpd(daemon: &Daemon, line: &str) -> String {
    let mut command = Command::new(VRPD);
    command.args(line.split(' ')).args(["--config", "vrpd.toml"]).current_dir(daemon.dir());
    run(&mut command, "vrpd")
}

fn entry(daemon: &Daemon, place: usize) -> Value {
    daemon.status()["routers"][place].take()
}

#[test]
fn an_entry_is_shown_while_it_is_absent_and_its_counters_outlive_connections_and_reloads() {
    let (daemon, _) = ssh::serving(&sample(), &format!("{TCP}{SSH}{ENTRIES}"));
    assert!(vrpd(&daemon, "status").contains("! 2 routers absent"));
    for _ in 0..4 {
        daemon.router(1).load();
    }
    wait_until("the flaps", || entry(&daemon, 0)["is_flapping"] == true);
    let stranger = Key::generate(daemon.path("stranger"));
    assert!(ssh::login(daemon.address("ssh"), "rpki", &stranger).is_none());
    wait_until("the failure", || entry(&daemon, 0)["failed_logins"] == 1);
    let listed = vrpd(&daemon, "sessions");
    for part in ["ago; closed by the router; then login failed", "192.0.2.7", "not seen since"] {
        assert!(listed.contains(part), "{part}: {listed}");
    }

    let mut router = daemon.router(1);
    router.load();
    vrpd(&daemon, "reload");
    let here = entry(&daemon, 0);
    let counts = ["sessions", "connections", "disconnections", "full_loads"].map(|key| &here[key]);
    assert_eq!(counts, [1, 5, 4, 5]);
    assert_eq!((&here["is_connected"], &here["last_failure"]), (&json!(true), &Value::Null));
    let absent: Value = serde_json::from_str(&vrpd(&daemon, "sessions --absent --json")).unwrap();
    assert!(absent[0]["name"] == "away" && absent[1].is_null());
    let metrics = daemon.request("GET", "/metrics").1;
    for line in [
        r#"vrpd_configured_router_sessions{router="away",replica="false"} 0"#,
        r#"vrpd_configured_router_disconnections_total{router="here",replica="false"} 4"#,
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
}

#[test]
fn the_record_has_the_connections_that_the_log_leaves_out() {
    let entries =
        (0..250).map(|n| format!("[[router]]\nname = 'r{n}'\naddresses = ['10.0.0.{n}']\n"));
    let closed = format!("{TCP}allow = ['192.0.2.0/24']\n");
    let daemon =
        Daemon::serving(&sample(), &format!("{TCP}{closed}{}", String::from_iter(entries)));
    assert_eq!(entry(&daemon, 249)["name"], "r249");
    for _ in 0..300 {
        daemon.router(1).load();
    }
    drop(crate::support::connect(daemon.addresses("tcp")[1]));
    let count = |line: &str| vrpd(&daemon, format!("connections {line}").trim()).lines().count();
    wait_until("all events", || count("") == 601);
    let searches = [
        "CLOSED",
        "--failed",
        "--address 127.0.0.0/8 --since 1h",
        "--name r1",
        "--since 2100-01-01",
    ];
    assert_eq!(searches.map(count), [300, 1, 601, 0, 0]);
    assert_eq!(daemon.get("/connections?limit=150").as_array().unwrap().len(), 150);
}

#[test]
fn a_router_is_late_from_the_first_notify_that_it_ignores() {
    let daemon = Daemon::serving(&numbered(0..1), &[PROMPT_NOTIFY, TCP].concat());
    let mut router = daemon.router(1);
    router.load();
    daemon.publish(&numbered(0..2));
    router.notified();
    sleep(Duration::from_secs(2));
    daemon.publish(&numbered(0..3));
    router.notified();
    let why = daemon.sessions()[0]["why_behind"].take();
    let seconds = why.as_str().unwrap().trim_matches(|c: char| !c.is_ascii_digit());
    assert!(seconds.parse::<u32>().unwrap() >= 2, "{why}");
}

#[test]
fn caches_have_one_digest_exactly_if_they_have_one_table() {
    let digests = |daemon: &Daemon| {
        let metrics = daemon.request("GET", "/metrics").1;
        let metric = metrics.lines().find(|line| line.starts_with("vrpd_view_digest")).unwrap();
        (daemon.status()["views"][0]["digest"].take(), metric.to_owned())
    };
    let [first, second] =
        [numbered(0..5), numbered(1..6)].map(|table| Daemon::serving(&table, TCP));
    let [one, other] = [&first, &second].map(digests);
    assert!(one.0 != other.0 && one.1 != other.1);
    second.publish(&numbered(0..5));
    assert_eq!(digests(&second), one);
}

/// The keys of a TLS listener whose certificate expired in 2020.
pub fn expired_listener(daemon: &Daemon) -> &'static str {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut parameters = rcgen::CertificateParams::default();
    parameters.not_after = rcgen::date_time_ymd(2020, 1, 1);
    daemon.write("tls.pem", parameters.self_signed(&key).unwrap().pem() + &key.serialize_pem());
    "[[listen]]\ntransport = 'tls'\naddress = '127.0.0.1:0'\ncertificate = 'tls.pem'\n"
}

#[test]
fn the_expiry_of_a_certificate_is_exported() {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    daemon.configure(&[expired_listener(&daemon), crate::support::daemon::SOURCE].concat());
    daemon.start();
    daemon.wait_for_table();
    assert!(daemon.request("GET", "/metrics").1.contains("kind=\"certificate\"} 1577836800\n"));
    let first = wait_for("a finding", || daemon.status()["attention"].get(0).cloned());
    assert_eq!(first["severity"], "critical");
    assert!(vrpd(&daemon, "status").contains("its certificate expired at 2020-01-01"));
}
