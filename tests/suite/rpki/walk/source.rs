//! A `[[source]]` with `tals`.

use std::fs;
use std::process::Command;
use std::time::UNIX_EPOCH;

use serde_json::json;

use super::{LEFT, NEW, RIGHT, Tree};
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP, VRPD};
use crate::support::export::{Record, Table, vrp};
use crate::support::tree::{Ca, unix};
use crate::support::wait_until;

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn serve(tree: &Tree, anchors: &[&str]) -> Daemon {
    let tals: Vec<_> = anchors.iter().map(|name| tree.dir().join(format!("{name}.tal"))).collect();
    let (mut daemon, mirror) = (Daemon::new(), tree.dir().join("rsync"));
    daemon.configure(&format!(
        "{PROMPT_NOTIFY}{TCP}[[source]]\nname = 'rpki'\ntals = {tals:?}\nmirror = {mirror:?}\n"
    ));
    daemon.start();
    daemon
}

#[track_caller]
fn expect_metrics(daemon: &Daemon, lines: &[&str]) {
    wait_until(&lines.join(", "), || {
        let text = daemon.request("GET", "/metrics").1;
        lines.iter().all(|line| text.lines().any(|served| served == *line))
    });
}

#[test]
fn a_router_gets_every_kind_of_record_and_loses_a_revoked_one() {
    let mut tree = Tree::new();
    tree.left.aspa("a.asa", LEFT, &[65001]);
    tree.right.aspa("a.asa", LEFT, &[65002]);
    let key = tree.left.router("a.cer", "AS64496");
    tree.publish();
    let daemon = serve(&tree, &["ta"]);
    daemon.wait_for_table();
    let mut router = daemon.router(2);
    let ski = key.key_identifier().as_slice().try_into().unwrap();
    let expected = Table::from([
        vrp("10.1.0.0/16", 16, LEFT),
        vrp("10.2.0.0/16", 16, RIGHT),
        Record::Key { ski, spki: key.to_info_bytes().into(), asn: LEFT },
        Record::Aspa { customer: LEFT, providers: vec![65001, 65002] },
    ]);
    assert_eq!(router.load(), &expected);

    tree.right.revoked.push("a.roa");
    tree.publish();
    daemon.request("POST", "/refresh");
    router.notified();
    let update = router.sync();
    assert_eq!((update.announced, update.withdrawn), (vec![], vec![vrp("10.2.0.0/16", 16, RIGHT)]));
}

#[test]
fn a_record_leaves_routers_when_its_chain_ends_between_validations() {
    let mut tree = Tree::new();
    let end = (now() - unix(0)) as i64 + 15;
    tree.left.crl.end = end;
    tree.publish();
    let daemon = serve(&tree, &["ta"]);
    daemon.wait_for_table();
    let only_right = Table::from([vrp("10.2.0.0/16", 16, RIGHT)]);
    wait_until("the record to expire", || daemon.router(2).load() == &only_right);
    assert!(now() >= unix(end));
}

#[test]
fn rejections_show_in_the_log_status_and_metrics() {
    let mut tree = Tree::with(|tree| tree.left.roa("b.roa", NEW, "192.0.2.0/24"));
    Ca::new("other", 3).anchor(tree.dir());
    let daemon = serve(&tree, &["ta", "other"]);
    expect_metrics(
        &daemon,
        &[
            r#"vrpd_anchor_valid{source="rpki",anchor="ta"} 1"#,
            r#"vrpd_anchor_valid{source="rpki",anchor="other"} 0"#,
            r#"vrpd_anchor_rejected{source="rpki",anchor="ta"} 1"#,
            r#"vrpd_anchor_objects{source="rpki",anchor="ta",kind="roa"} 2"#,
            r#"vrpd_anchor_cas{source="rpki",anchor="ta",state="current"} 3"#,
            r#"vrpd_anchor_cas{source="rpki",anchor="other",state="failed"} 1"#,
        ],
    );
    let (uri, status) = (tree.left.uri("b.roa").to_string(), daemon.status());
    let rejection = &status["sources"][0]["validation"]["rejected"][0];
    assert_eq!(rejection["uri"], json!(uri));
    let line = format!("rejected {uri}: {}", rejection["reason"].as_str().unwrap());
    assert!(line.contains("resources"), "{line}");
    let mut command = Command::new(VRPD);
    command.args(["status", "--rejected", "--config", "vrpd.toml"]).current_dir(daemon.dir());
    let shown = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(
        shown.contains(&line) && shown.contains("nothing is valid under trust anchor other"),
        "{shown}"
    );

    // A fault is logged when it appears or changes, not at every run.
    tree.left.files.insert("b.roa".into(), "junk".into());
    tree.publish();
    daemon.request("POST", "/refresh");
    daemon.wait_for_log(&format!("rejected {uri}: its CMS wrapping"));
    fs::remove_file(tree.right.path(tree.dir(), "ca.mft")).unwrap();
    daemon.request("POST", "/refresh");
    expect_metrics(&daemon, &[r#"vrpd_anchor_cas{source="rpki",anchor="ta",state="last-good"} 1"#]);
    daemon.wait_for_log("right/ca.mft");
    assert_eq!(daemon.log().matches(&format!("rejected {uri}")).count(), 2, "{}", daemon.log());
}

#[test]
fn without_a_valid_trust_anchor_routers_get_no_empty_table() {
    let tree = Tree::new();
    fs::remove_file(tree.ta.path(tree.dir(), "ca.mft")).unwrap();
    let daemon = serve(&tree, &["ta"]);
    expect_metrics(
        &daemon,
        &[
            r#"vrpd_source_failing{source="rpki"} 1"#,
            r#"vrpd_anchor_valid{source="rpki",anchor="ta"} 0"#,
        ],
    );
    daemon.wait_for_log("no trust anchor could be validated");
    assert_eq!(daemon.serial(), None);
}

#[test]
fn the_daemon_heeds_constraints_and_reports_each_repository() {
    let tree = Tree::new();
    fs::write(tree.dir().join("ta.constraints"), "allow 10.2.0.0/15\n").unwrap();
    let daemon = serve(&tree, &["ta"]);
    daemon.wait_for_table();
    assert_eq!(daemon.router(2).load(), &Table::from([vrp("10.2.0.0/16", 16, RIGHT)]));
    expect_metrics(
        &daemon,
        &[r#"vrpd_repository_failing{source="rpki",repository="the mirror"} 0"#],
    );
    let repositories = &daemon.status()["sources"][0]["validation"]["repositories"];
    assert!(repositories[0]["last_success"].as_u64() >= Some(unix(0)), "{repositories}");
}
