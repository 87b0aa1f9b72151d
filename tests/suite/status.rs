//! The status socket and `vrpd status`.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Command, Output};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, SSH, TCP, VRPD};
use crate::support::export::{numbered, sample};
use crate::support::router::Router;
use crate::support::ssh::{Libssh, serving};
use crate::support::{DEADLINE, wait_until};

#[track_caller]
fn assert_members(actual: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&actual[name], value, "{name} in {actual}");
    }
}

fn vrpd(daemon: &Daemon, arguments: &[&str]) -> Output {
    Command::new(VRPD).args(arguments).current_dir(daemon.dir()).output().unwrap()
}

#[test]
fn status_describes_what_is_served() {
    let daemon = Daemon::serving(&numbered(0..5), TCP);
    let first = daemon.wait_for_table();
    let serial = daemon.publish(&sample());
    let status = daemon.status();
    let view = &status["views"][0];
    assert_members(view, json!({"name": "default", "serial": serial, "router_keys": 1, "aspas": 1}));
    assert_members(view, json!({"vrps": 5, "ipv4": 3, "ipv6": 2}));
    assert!(view["history"].as_array().unwrap().iter().any(|past| past["serial"] == first));
    assert_members(&status["sources"][0], json!({"name": "export", "last_error": null}));
    assert_eq!(status["sessions"], 0);
}

#[test]
fn sessions_describes_each_router() {
    let (daemon, key) = serving(&sample(), &format!("{TCP}{SSH}"));
    let mut plain = daemon.router(1);
    plain.load();
    let mut secure = Router::new(Libssh::connect(daemon.address("ssh"), &key), 2);
    secure.load();
    let old = plain.state.serial;
    let new = daemon.publish(&numbered(0..5));
    secure.sync();

    let rows = daemon.sessions();
    let [tcp, ssh] = ["tcp", "ssh"].map(|name| rows.iter().find(|row| row["transport"] == name).unwrap());
    let port = plain.stream().local_addr().unwrap().port();
    assert_members(tcp, json!({"address": "127.0.0.1", "port": port, "version": 1, "serial": old}));
    assert_members(tcp, json!({"ssh_user": null, "key_fingerprint": null}));
    assert_members(ssh, json!({"version": 2, "serial": new, "ssh_user": "rpki"}));
    assert_eq!(ssh["key_fingerprint"], key.fingerprint());
    assert_ne!(tcp["id"], ssh["id"]);

    drop(plain);
    wait_until("one session to remain", || daemon.sessions().len() == 1);
    daemon.router(2).load();
    assert!(daemon.sessions().iter().all(|row| row["id"] != tcp["id"]), "an ID was used again");
}

#[test]
fn bad_requests_are_refused_and_silent_clients_hold_up_nobody() {
    let daemon = Daemon::serving(&sample(), TCP);
    let open = || UnixStream::connect(daemon.path("state/status.sock")).unwrap();
    let _silent = open();
    assert_eq!(daemon.request("GET", "/nothing").0, 404);
    assert!(matches!(daemon.request("DELETE", "/status").0, 404 | 405));

    let mut garbled = open();
    garbled.set_read_timeout(Some(DEADLINE)).unwrap();
    garbled.write_all(b"\x00\x01 nonsense\r\n\r\n").unwrap();
    let mut line = [0; 12];
    garbled.read_exact(&mut line).unwrap();
    assert_eq!(&line, b"HTTP/1.1 400");
    assert_eq!(daemon.router(2).load(), &sample());
}

#[test]
fn the_status_command_speaks_to_people_and_to_scripts() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let serial = daemon.wait_for_table();
    for way in [["--config", "vrpd.toml"], ["--socket", "state/status.sock"]] {
        let output = vrpd(&daemon, &["status", way[0], way[1]]);
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        for fact in [serial.to_string(), "export".into(), daemon.address("tcp").to_string()] {
            assert!(text.contains(&fact), "no {fact} in {text}");
        }
        let output = vrpd(&daemon, &["status", "--json", way[0], way[1]]);
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["views"][0]["serial"], serial);
    }

    daemon.stop(Signal::TERM);
    let output = vrpd(&daemon, &["status", "--config", "vrpd.toml"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(output.stdout.is_empty() && String::from_utf8_lossy(&output.stderr).contains("status.sock"));
}
