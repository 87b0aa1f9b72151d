//! What is said of a SLURM edit, and the guard on one that removes much.

use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::slurm::slurm;
use crate::support::export::numbered;
use crate::support::wait_until;

fn filter(prefix: &str) -> String {
    slurm(&[("prefixFilters", json!({"prefix": prefix}))])
}

#[test]
fn each_rule_is_logged_and_a_large_loss_is_a_warning() {
    let daemon = serving(&table(0..10), "");
    let file = daemon.path("slurm.d/a.slurm").display().to_string();
    daemon.write("slurm.d/a.slurm", filter("10.0.0.0/15"));
    daemon.wait_for_log(&format!("SLURM rule added: filter VRPs within 10.0.0.0/15 in {file}"));
    assert!(!vrpd(&daemon, "check").contains("warning: view"));
    daemon.write("slurm.d/a.slurm", filter("10.0.0.0/14"));
    daemon.wait_for_log("SLURM rule removed: filter VRPs within 10.0.0.0/15");
    let warning = "view default: the last SLURM edit removes 2 of the table's 8 records";
    assert_has(&daemon.log(), &[warning]);
    wait_until("the warning in the status", || vrpd(&daemon, "status").contains(warning));
    assert_has(
        &vrpd(&daemon, "check"),
        &["warning: view default: SLURM removes 4 of the table's 10"],
    );

    daemon.write("slurm.d/b.slrum", filter("10.9.0.0/16"));
    daemon.write("slurm.d/.a.slurm.swp", "");
    daemon.wait_for_log("b.slrum is passed over");
    let checked = vrpd(&daemon, "check");
    assert!(checked.contains("b.slrum is passed over") && !checked.contains(".swp"), "{checked}");
}

#[test]
fn max_shrink_holds_an_edit_through_a_restart_until_it_is_forced() {
    let mut daemon = serving(&table(0..10), "max-shrink = '20%'");
    let serial = daemon.serial();
    daemon.write("slurm.d/a.slurm", filter("10.0.0.0/14"));
    let is_held = |daemon: &Daemon| daemon.status()["views"][0]["slurm"]["is_held"] == true;
    wait_until("the hold", || is_held(&daemon));
    assert_has(&vrpd(&daemon, "check"), &["a SLURM edit is held, because it removes 4 of"]);
    daemon.restart(Signal::TERM);
    wait_until("the hold", || is_held(&daemon));
    daemon.write("routes", "10.1.0.0/16 1\n");
    assert_has(&vrpd(&daemon, "impact --routes routes --held"), &["valid -> not-found"]);
    refused(&daemon, "refresh", "a SLURM edit is held");
    assert_eq!(daemon.serial(), serial);
    vrpd(&daemon, "refresh --force");
    assert_eq!(daemon.router(1).load(), &table(4..10));
}

#[test]
fn a_hold_names_the_trust_anchor_that_lost_most() {
    let daemon = serving(&numbered(0..2000), "");
    daemon.write_export(&numbered(0..1000));
    daemon.wait_for_log("; trust anchor test lost most (1000)");
    daemon.write("routes", "10.0.7.0/32 65304\n");
    assert_has(&vrpd(&daemon, "impact --routes routes --held"), &["AS65304 valid -> not-found"]);
}

#[test]
fn an_exception_does_not_mask_what_an_edit_removes() {
    let daemon = serving(&table(0..2), "max-shrink = '20%'");
    vrpd(&daemon, "exception add 10.1.0.0/16 1");
    daemon.write("slurm.d/a.slurm", filter("10.1.0.0/16"));
    refused(&daemon, "refresh", "a SLURM edit is held");
}

#[test]
fn the_preview_of_a_hold_follows_the_failover_that_it_would_cause() {
    let mut daemon = serving(&table([1]), "[[source]]\nfrom = 'standby.json'\npreference = 200");
    daemon.write("standby.json", crate::support::export::json(&[vrp("10.1.0.0/16", 16, 9)]));
    daemon.restart(Signal::TERM);
    wait_until("the standby", || daemon.status()["sources"][0]["vrps"] == 1);
    daemon.write_export(&Table::new());
    daemon.wait_for_log("an update is held");
    daemon.write("routes", "10.1.0.0/16 1\n");
    wait_until("the hold", || daemon.status()["sources"][1]["held"].is_object());
    assert_has(&vrpd(&daemon, "impact --routes routes --held"), &["valid -> invalid"]);
}
