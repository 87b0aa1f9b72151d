//! `--follow` and `--serial`.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::{SAMPLE, command, dump, holding, url, vrpd, without_comments};
use crate::peers::process::Process;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP};
use crate::support::export::{Table, sample, visible, vrp};
use crate::support::{free_address, wait_until};

const CHANGE: &str = "\
- 192.0.2.0/24-24 AS64496
+ 192.0.2.0/24-25 AS64496
- aspa AS64496 providers AS64500 AS64501
";

fn changed() -> Table {
    let mut table = visible(&sample(), 1);
    table.remove(&vrp("192.0.2.0/24", 24, 64496));
    table.insert(vrp("192.0.2.0/24", 25, 64496));
    table
}

fn follow(dir: &Daemon, from: &str) -> Process {
    let mut process = Process::new("vrpd");
    process.spawn(&mut command(dir, &format!("dump {from} --follow")));
    process
}

#[track_caller]
fn wait_for_lines(process: &Process, lines: &str) {
    wait_until(lines, || {
        without_comments(&fs::read_to_string(process.path("stdout")).unwrap()) == lines
    });
}

#[test]
fn follows_a_cache_across_its_restart() {
    let port = free_address().port();
    let listen = TCP.replace(":0'", &format!(":{port}'"));
    let mut daemon = Daemon::serving(&sample(), &format!("{PROMPT_NOTIFY}{listen}"));
    let follower = follow(&daemon, &url(&daemon));
    wait_for_lines(&follower, SAMPLE);
    daemon.restart(Signal::TERM);
    daemon.publish(&changed());
    wait_for_lines(&follower, &format!("{SAMPLE}{CHANGE}"));
}

#[test]
fn follows_a_file_past_a_bad_version() {
    let dir = holding(&sample());
    let follower = follow(&dir, "export.json");
    wait_for_lines(&follower, SAMPLE);
    dir.write("export.json", "{\"roas\": [");
    wait_until("a complaint", || {
        fs::read_to_string(follower.path("stderr")).unwrap().contains("is cut")
    });
    dir.write_export(&changed());
    wait_for_lines(&follower, &format!("{SAMPLE}{CHANGE}"));
}

#[test]
fn serial_gives_a_delta_or_fails() {
    let daemon = Daemon::serving(&sample(), &format!("{PROMPT_NOTIFY}{TCP}"));
    let cache = url(&daemon);
    let metadata =
        serde_json::from_str::<Value>(&dump(&daemon, &cache)).unwrap()["metadata"].take();
    let [serial, session] = ["serial", "session"].map(|name| metadata[name].as_u64().unwrap());
    let follower = follow(&daemon, &format!("{cache} --serial {serial}"));
    let newest = daemon.publish(&changed());

    let blind = CHANGE.replace(" providers AS64500 AS64501", "");
    wait_for_lines(&follower, &blind);
    assert_eq!(without_comments(&dump(&daemon, &format!("{cache} --serial {serial}"))), blind);
    let line = dump(&daemon, &format!("{cache} --serial {serial} --session {session} --json"));
    let update: Value = serde_json::from_str(&line).unwrap();
    assert_eq!(update["serial"], newest);
    assert_eq!(
        update["added"]["roas"],
        json!([{ "asn": 64496, "prefix": "192.0.2.0/24", "maxLength": 25 }])
    );
    assert_eq!(update["removed"]["aspas"], json!([{ "customer_asid": 64496, "providers": null }]));

    for (serial, session) in [(serial - 100, session), (serial, session ^ 0x8000)] {
        let (out, error) =
            vrpd(&daemon, &format!("dump {cache} --serial {serial} --session {session}"), 1);
        assert!(out.is_empty() && error.contains("has no delta from"), "{out}{error}");
    }
    assert!(vrpd(&daemon, "dump export.json --serial 1", 1).1.contains("needs a cache"));
}
