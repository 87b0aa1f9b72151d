//! Freezes, rollbacks and emergency exceptions.

use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::slurm::slurm;
use crate::support::export::{aspa, json_lasting, numbered};
use crate::support::router::Router;
use crate::support::wait_until;

fn served(daemon: &Daemon) -> Table {
    daemon.router(2).load().clone()
}

#[test]
fn a_rollback_is_a_delta_and_lasts_through_a_crash_until_it_is_resumed() {
    let good = &table([1, 2]) | &Table::from([aspa(1, &[2])]);
    let mut daemon = serving(&good, "");
    let first = daemon.serial().unwrap();
    let mut router = daemon.router(2);
    router.load();
    daemon.publish(&(&table([2, 3]) | &Table::from([aspa(1, &[3])])));
    router.notified();
    router.sync();

    let said = vrpd(&daemon, &format!("rollback {first} --for 1h --comment bad_ROA"));
    assert_has(
        &said,
        &["frozen by night (uid ", "bad ROA", "+ 10.1.0.0/16-16 AS1\n- 10.3.0.0/16-16 AS3\n"],
    );
    // The default interval between two Notifies is a minute, which the router does not wait for.
    assert_ne!(router.notified(), first);
    router.sync();
    assert_eq!(router.state.table, good);
    assert_eq!(
        changes(&daemon, "--asn 3").last().unwrap(),
        "- 10.3.0.0/16-16 AS3 rollback, source export, TA test"
    );

    daemon.write_export(&table([4]));
    daemon.restart(Signal::KILL);
    wait_until("the new export", || daemon.status()["sources"][0]["vrps"] == 1);
    let mut router = Router::resume(daemon.connect(), router.state);
    assert!(router.sync().announced.is_empty() && router.state.table == good);
    assert_has(
        &vrpd(&daemon, "status"),
        &[&format!("! view default: rolled back to serial {first} and frozen by night")],
    );
    assert_has(&daemon.request("GET", "/metrics").1, &["vrpd_view_frozen{view=\"default\"} 1"]);
    daemon.write("routes", "10.1.0.0/16 1\n");
    assert_has(&vrpd(&daemon, "impact --routes routes --held"), &["valid -> not-found"]);

    daemon.write("slurm.d/a.slurm", slurm(&[("prefixFilters", json!({"asn": 2}))]));
    wait_until("the filter", || served(&daemon) == &good - &table([2]));
    vrpd(&daemon, "exception add 10.5.0.0/16 5");
    vrpd(&daemon, "resume");
    assert_eq!(served(&daemon), table([4, 5]));
    refused(&daemon, "resume", "is not frozen");
    assert_has(&daemon.log(), &["resumed by night"]);
}

#[test]
fn a_freeze_outlasts_its_records_and_ends_by_itself() {
    let daemon = serving(&table([1]), "");
    let serial = daemon.publish_json(&json_lasting(&table([1, 2]), Duration::from_secs(5)));
    assert_has(&vrpd(&daemon, "freeze"), &["the table stays as it is"]);
    let frozen = daemon.status()["views"][0]["frozen"].take();
    assert_eq!(frozen["until"].as_u64().unwrap() - frozen["since"].as_u64().unwrap(), 86_400);
    wait_until("the source to expire", || daemon.status()["sources"][0]["state"] == "expired");
    assert_eq!((daemon.serial(), served(&daemon)), (Some(serial), table([1, 2])));
    assert!(!daemon.request("GET", "/rpki.json").1.contains("expires"));
    daemon.write_export(&table([3]));
    vrpd(&daemon, "freeze --for 1s");
    wait_until("the freeze to end", || served(&daemon) == table([3]));
    daemon.wait_for_log("its freeze has run out");
}

#[test]
fn a_rollback_brings_back_a_table_that_was_withdrawn() {
    let daemon = serving(&table([1]), "");
    let serial = daemon.publish_json(&json_lasting(&table([1, 2]), Duration::from_secs(2)));
    wait_until("the withdrawal", || daemon.status()["views"][0]["has_table"] == false);
    refused(&daemon, "freeze", "has no table to keep");
    vrpd(&daemon, &format!("rollback {serial}"));
    assert_eq!(served(&daemon), table([1, 2]));
}

#[test]
fn an_exception_applies_at_once_whatever_the_files_say_and_is_durable() {
    let mut daemon = serving(&table([1, 2]), "");
    let standing = [
        ("prefixFilters", json!({"prefix": "10.1.0.0/16"})),
        ("prefixAssertions", json!({"prefix": "10.3.0.0/16", "asn": 3})),
    ];
    let mut router = daemon.router(1);
    router.load();
    daemon.write("slurm.d/a.slurm", slurm(&standing));
    router.notified();
    router.sync();

    let said = vrpd(&daemon, "exception add 10.1.0.0/16 AS1 --comment ticket_7");
    assert_has(
        &said,
        &[
            "exception 1 (assertion 10.1.0.0/16-16 AS1) added",
            "+ 10.1.0.0/16-16 AS1",
            "warning: it overlaps ",
        ],
    );
    router.notified();
    assert_eq!(router.sync().announced, Vec::from_iter(table([1])));
    assert_has(&vrpd(&daemon, "exception add --filter AS3"), &["- 10.3.0.0/16-16 AS3"]);
    assert_has(&vrpd(&daemon, "exception add 10.2.0.0/16 2"), &["the table stays as it is"]);
    assert_has(&daemon.log(), &["added by night (uid ", ": ticket 7"]);
    assert_has(&vrpd(&daemon, "lookup 10.1.0.0/16 1"), &["asserted by exception 1 (ticket 7)"]);

    daemon.restart(Signal::KILL);
    daemon.wait_for_table();
    assert_eq!(served(&daemon), table([1, 2]));
    assert_has(&vrpd(&daemon, "exception list"), &["\n2 filter VRPs of AS3 "]);
    vrpd(&daemon, "exception remove 2");
    refused(&daemon, "exception remove 2", "has no exception 2");
    daemon.write(
        "slurm.d/a.slurm",
        command(&daemon, "exception list --slurm").output().unwrap().stdout,
    );
    wait_until("the new file", || served(&daemon) == table([1, 2]));
    assert_has(&vrpd(&daemon, "exception remove 1"), &["the table stays as it is"]);

    assert_has(&vrpd(&daemon, "exception add 10.4.0.0/16 4 --for 1s"), &["exception 4 "]);
    daemon.wait_for_log("exception 4 (assertion 10.4.0.0/16-16 AS4) has run out");
    wait_until("the exception to go", || served(&daemon) == table([1, 2]));
}

#[test]
fn a_mistaken_order_changes_nothing() {
    let daemon =
        Daemon::serving(&numbered(0..1000), &format!("{TCP}[status]\nhttp = '127.0.0.1:0'\n"));
    let serial = daemon.serial();
    refused(
        &daemon,
        "exception add --filter 10.0.0.0/8",
        "would remove 750 of the table's 1000 records",
    );
    refused(&daemon, "exception add 10.0.0.0/8", "give a prefix and an AS");
    refused(&daemon, "exception add 10.0.0.1/8 1", "host bits");
    refused(&daemon, "exception add 10.0.0.0/8 1 --max-length 7", "max length 7");
    refused(&daemon, "freeze --for 0s", "at least a second");
    refused(&daemon, "freeze --view other", "no such view");
    refused(&daemon, "rollback 17.12.2026", "is no date in UTC");
    let http = daemon.status()["http"].as_str().unwrap().to_owned();
    for request in ["POST /freeze", "POST /exceptions?prefix=10.0.0.0/8&asn=1", "GET /table"] {
        let mut stream = crate::support::connect(http.parse().unwrap());
        std::io::Write::write_all(&mut stream, format!("{request} HTTP/1.1\r\n\r\n").as_bytes())
            .unwrap();
        assert!(std::io::read_to_string(stream).unwrap().starts_with("HTTP/1.1 403"), "{request}");
    }
    assert_eq!(daemon.serial(), serial);
    assert_has(&vrpd(&daemon, "exception add --filter 10.0.0.0/8 --force"), &["withdraws 750"]);
}

#[test]
fn a_rollback_restores_what_the_sources_held_behind_the_rules() {
    let with_aspa =
        |origins: [u32; 2], providers: &[u32]| &table(origins) | &Table::from([aspa(1, providers)]);
    let daemon = serving(&with_aspa([1, 2], &[7]), "");
    let first = daemon.serial().unwrap();
    let rules = json!({"slurmVersion": 2,
        "validationOutputFilters": {"prefixFilters": [{"asn": 3}], "bgpsecFilters": [], "aspaFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": [], "bgpsecAssertions": [],
            "aspaAssertions": [{"customerAsn": 1, "providerAsns": [9]}]}});
    daemon.write("slurm.d/a.slurm", rules.to_string());
    wait_until("the rules", || served(&daemon) == with_aspa([1, 2], &[7, 9]));
    vrpd(&daemon, "exception add 10.1.0.0/16 1");
    daemon.publish(&with_aspa([2, 3], &[8]));
    refused(&daemon, "rollback 2100-01-01", "is in the future");
    vrpd(&daemon, &format!("rollback {first}"));
    assert_eq!(served(&daemon), with_aspa([1, 2], &[7, 9]));
    vrpd(&daemon, "exception remove 1");
    daemon.write("slurm.d/a.slurm", slurm(&[]));
    wait_until("the old table", || served(&daemon) == with_aspa([1, 2], &[7]));
}

#[test]
fn a_frozen_table_is_exported_as_current_and_outlasts_a_rename() {
    let daemon = serving(&table([1]), "");
    let hours_ago = std::time::SystemTime::now() - Duration::from_secs(5 * 3600);
    let date = humantime::format_rfc3339_seconds(hours_ago).to_string();
    let roas = [json!({"prefix": "10.2.0.0/16", "maxLength": 16, "asn": 2})];
    daemon.publish_json(&json!({"metadata": {"buildtime": date}, "roas": roas}).to_string());
    assert_has(&daemon.request("GET", "/rpki.json").1, &[&date]);
    vrpd(&daemon, "freeze");
    wait_until("a new date", || !daemon.request("GET", "/rpki.json").1.contains(&date));

    daemon.write_export(&table([3]));
    let config = std::fs::read_to_string(daemon.path("vrpd.toml")).unwrap();
    daemon.write(
        "vrpd.toml",
        config.replace("[[view]]\nname = 'default'", "view = 'new'\n[[view]]\nname = 'new'"),
    );
    vrpd(&daemon, "reload");
    assert_eq!(served(&daemon), table([2]));
}
