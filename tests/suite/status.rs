//! The status socket and `vrpd status`.

use std::fs;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::commands::{succeed, vrpd};
use crate::support::daemon::{Daemon, SOURCE, SSH, TCP};
use crate::support::export::{LARGE, numbered, sample};
use crate::support::router::Router;
use crate::support::ssh::{Libssh, login, serving};
use crate::support::{DEADLINE, connect, wait_until};

#[track_caller]
fn assert_members(actual: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&actual[name], value, "{name} in {actual}");
    }
}

const HTTP: &str = "[status]\nhttp = '127.0.0.1:0'\n";

fn http(daemon: &Daemon) -> SocketAddr {
    daemon.status()["http"].as_str().unwrap().parse().unwrap()
}

struct Reply {
    code: u16,
    head: String,
    body: Vec<u8>,
}

impl Reply {
    fn read(mut stream: impl Read) -> Reply {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let body =
            bytes.split_off(bytes.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4);
        let head = String::from_utf8(bytes).unwrap();
        Reply { code: head[9..12].parse().unwrap(), head, body }
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

fn fetch(daemon: &Daemon, line: &str, headers: &[&str]) -> Reply {
    let mut stream = connect(http(daemon));
    let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: vrpd\r\n{headers}\r\n").as_bytes()).unwrap();
    Reply::read(stream)
}

#[test]
fn status_describes_what_is_served() {
    let daemon = Daemon::serving(&numbered(0..5), TCP);
    let first = daemon.wait_for_table();
    let serial = daemon.publish(&sample());
    let status = daemon.status();
    let view = &status["views"][0];
    assert_members(
        view,
        json!({"name": "default", "serial": serial, "router_keys": 1, "aspas": 1}),
    );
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
    let [tcp, ssh] =
        ["tcp", "ssh"].map(|name| rows.iter().find(|row| row["transport"] == name).unwrap());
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
        assert_eq!(
            serde_json::from_slice::<Value>(&output.stdout).unwrap()["views"][0]["serial"],
            serial
        );
    }

    daemon.stop(Signal::TERM);
    let output = vrpd(&daemon, &["status", "--config", "vrpd.toml"]);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        output.stdout.is_empty() && String::from_utf8_lossy(&output.stderr).contains("status.sock")
    );
}

#[test]
fn alive_comes_before_ready() {
    let mut daemon = Daemon::new();
    daemon.configure(&format!("{HTTP}{TCP}{SOURCE}"));
    daemon.start();
    let codes = |daemon: &Daemon| {
        ["GET /healthz", "GET /readyz", "GET /rpki.json"].map(|line| fetch(daemon, line, &[]).code)
    };
    assert_eq!(codes(&daemon), [200, 503, 503]);
    assert_eq!(fetch(&daemon, "GET /readyz", &[]).body, b"view default has no data\n");
    daemon.publish(&sample());
    wait_until("readiness", || codes(&daemon) == [200; 3]);
}

#[test]
fn the_export_has_an_etag_and_may_be_compressed() {
    let daemon = Daemon::serving(&sample(), &format!("{HTTP}{TCP}"));
    wait_until("readiness", || daemon.request("GET", "/readyz").0 == 200);
    let get = |headers: &[&str]| fetch(&daemon, "GET /rpki.json", headers);
    let plain = get(&[]);
    assert_eq!(
        serde_json::from_slice::<Value>(&plain.body).unwrap()["roas"].as_array().unwrap().len(),
        5
    );
    assert_eq!(plain.header("Content-Length").unwrap(), plain.body.len().to_string());
    let head = fetch(&daemon, "HEAD /rpki.json", &[]);
    assert_eq!((&head.head, head.body.len()), (&plain.head, 0));

    let (packed, mut unpacked) = (get(&["Accept-Encoding: br, gzip"]), Vec::new());
    assert_eq!(packed.header("Content-Encoding"), Some("gzip"));
    flate2::read::GzDecoder::new(&packed.body[..]).read_to_end(&mut unpacked).unwrap();
    assert_eq!(unpacked, plain.body);
    assert_ne!(packed.header("ETag"), plain.header("ETag"));
    assert_eq!(get(&["Accept-Encoding: gzip;q=0"]).body, plain.body);

    let condition = format!("If-None-Match: {}", plain.header("ETag").unwrap());
    let same = get(&[&condition]);
    assert_eq!((same.code, same.body.len()), (304, 0));
    daemon.publish(&(&sample() | &numbered(0..3)));
    let newer = get(&[&condition]);
    assert_eq!(
        serde_json::from_slice::<Value>(&newer.body).unwrap()["roas"].as_array().unwrap().len(),
        8
    );
    assert_eq!(fetch(&daemon, "GET /rpki.json?view=other", &[]).code, 404);
}

#[test]
fn another_vrpd_follows_the_export() {
    let first = Daemon::serving(&sample(), &format!("{HTTP}{TCP}"));
    let mut second = Daemon::new();
    second.configure(&format!("{TCP}[[source]]\nfrom = 'http://{}/rpki.json'\n", http(&first)));
    second.start();
    second.wait_for_table();
    assert_eq!(second.router(2).load(), &sample());
    let table = &sample() | &numbered(0..100);
    first.publish(&table);
    succeed(&second, "refresh");
    assert_eq!(second.router(2).load(), &table);
}

#[test]
fn tcp_offers_no_control() {
    let daemon = Daemon::serving(&sample(), &format!("{HTTP}{TCP}"));
    let mut router = daemon.router(2);
    router.load();
    let rows: Value = serde_json::from_slice(&fetch(&daemon, "GET /sessions", &[]).body).unwrap();
    for route in ["/reload", "/refresh", &format!("/sessions/{}/disconnect", rows[0]["id"])] {
        assert_eq!(fetch(&daemon, &format!("POST {route}"), &[]).code, 403);
        assert_eq!(fetch(&daemon, &format!("GET {route}"), &[]).code, 405);
        assert_eq!(daemon.request("GET", route).0, 405);
    }
    router.sync();
    assert_eq!(daemon.status()["last_reload"], Value::Null);
}

#[test]
fn the_socket_is_closed_to_others_unless_the_group_is_let_in() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let path = daemon.path("state/status.sock");
    let mode = || fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(), 0o600);
    daemon.configure(&format!("[status]\ngroup-access = true\n{TCP}{SOURCE}"));
    succeed(&daemon, "reload");
    assert_eq!(mode(), 0o660);
}

#[test]
fn slow_clients_hold_up_nobody_and_silent_ones_are_dropped() {
    let table = numbered(0..LARGE);
    let daemon = Daemon::serving(&table, &format!("{HTTP}{TCP}"));
    let address = http(&daemon);
    let mut silent: Vec<_> = (0..100).map(|_| connect(address)).collect();
    let mut slow = connect(address);
    slow.write_all(b"GET /rpki.json HTTP/1.1\r\n\r\n").unwrap();
    slow.peek(&mut [0]).unwrap();
    let mut halting = connect(address);
    halting.write_all(b"GET /heal").unwrap();

    assert_eq!(fetch(&daemon, "GET /status", &[]).code, 200);
    halting.write_all(b"thz HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(Reply::read(halting).body, b"ok\n");
    assert!(daemon.router(2).load() == &table);
    for stream in &mut silent {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn user_names_and_banners_stay_text() {
    let (daemon, key) = serving(&sample(), SSH);
    let user = "a\"\\\x1b[2J\nforged\u{202e}";
    let mut router =
        Router::new(Libssh::open(&login(daemon.address("ssh"), user, &key).unwrap()), 2);
    router.load();
    let mut odd = connect(daemon.address("ssh"));
    odd.write_all(b"SSH-2.0-odd\"\x1b[2J\xff\r\n").unwrap();
    let has_banner =
        |row: &Value| row["client_banner"].as_str().is_some_and(|text| text.contains("odd\""));
    wait_until("the banner", || daemon.sessions().iter().any(has_banner));
    assert_eq!(daemon.sessions()[0]["ssh_user"], user);
    let table = succeed(&daemon, "sessions");
    assert_eq!(table.lines().count(), 3, "{table}");
    drop(odd);
    daemon.wait_for_log("SSH-2.0-odd");
    for text in [table, daemon.log()] {
        assert!(text.contains("\\nforged") && !text.contains(['\x1b', '\u{202e}']), "{text:?}");
    }
}
