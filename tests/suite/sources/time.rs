//! Records that expire and sources that grow old.

use std::fs::{self, File};

use rustix::process::Signal;

use super::*;
use crate::support::daemon::SOURCE;
use crate::support::export::numbered;

/// Long enough for a daemon to start and a router to load.
const SOON: u64 = 5;

fn reading(export: String, keys: &str) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write("export.json", export);
    start(&mut daemon, &format!("{SOURCE}{keys}"));
    daemon
}

#[test]
fn records_expire_although_the_source_is_dead_and_a_duplicate_lasts_longest() {
    let (soon, late) = (now() + SOON, now() + DAY);
    let mut daemon = Daemon::new();
    let parts =
        [(&numbered(0..5), "a", soon), (&numbered([1]), "a", late), (&numbered([2]), "b", late)];
    daemon.write("export.json", dated(now(), &parts));
    daemon.write("second.json", made_at(now(), &numbered([3])));
    start(&mut daemon, &format!("{SOURCE}{}", source("second", "second.json")));
    wait_to_serve(&daemon, &numbered(0..5));
    let mut router = daemon.router(2);
    router.load();
    fs::remove_file(daemon.path("export.json")).unwrap();
    wait_to_serve(&daemon, &numbered(1..4));
    assert!(now() >= soon);
    assert_eq!(Table::from_iter(router.sync().withdrawn), numbered([0, 4]));
}

#[test]
fn check_expiry_decides_on_records_that_arrive_expired() {
    let export =
        dated(now(), &[(&numbered([1]), "a", now() - 1), (&numbered([2]), "a", now() + DAY)]);
    wait_to_serve(&reading(export.clone(), ""), &numbered([2]));
    wait_to_serve(&reading(export, "check-expiry = false"), &numbered([1, 2]));
}

#[test]
fn report_17_stale_data_is_withdrawn_by_timer() {
    let table = numbered(0..5);
    let daemon = reading(made_at(now() - DAY + SOON, &table), "");
    wait_to_serve(&daemon, &table);
    let mut router = daemon.router(2);
    router.load();
    wait_until("No Data Available", || served(&daemon).is_none());
    assert_eq!(Table::from_iter(router.sync().withdrawn), table);
    wait_until("the status to say so", || first_source(&daemon)["state"] == "stale");
    daemon.wait_for_log("max-age");
    daemon.publish(&table);
    assert_eq!(Table::from_iter(router.sync().announced), table);
}

#[test]
fn report_18_stale_data_is_kept_on_request() {
    let daemon = reading(made_at(now() - DAY + SOON, &numbered(0..5)), "on-stale = 'keep'");
    let serial = daemon.wait_for_table();
    wait_until("staleness", || first_source(&daemon)["state"] == "stale-kept");
    daemon.wait_for_log("but kept");
    assert_eq!((served(&daemon), daemon.serial()), (Some(numbered(0..5)), Some(serial)));
}

#[test]
fn data_that_grew_stale_during_a_stop_is_not_served() {
    let stale = now() + SOON;
    let mut daemon = reading(made_at(stale - DAY, &numbered([1])), "");
    wait_to_serve(&daemon, &numbered([1]));
    daemon.stop(Signal::TERM);
    wait_until("max-age to pass", || now() >= stale);
    daemon.start();
    assert_eq!(served(&daemon), None);
    wait_for_error(&daemon, "too old");
    assert_eq!(served(&daemon), None);
}

#[test]
fn a_date_in_the_future_does_not_keep_data_fresh() {
    let daemon = reading(made_at(now() + DAY, &numbered([1])), "max-age = '2s'\nrefresh = '1s'");
    wait_until("staleness", || first_source(&daemon)["state"] == "stale");
}

#[test]
fn old_data_is_refused_with_the_setting_named_unless_age_is_ignored() {
    let (table, old) = (numbered([1]), now() - 2 * DAY);
    for (export, modified, cause, setting) in [
        (made_at(old, &table), now(), "too old", "max-age"),
        (csv(&table), old, "too old", "max-age"),
        (dated(now(), &[(&table, "a", old)]), now(), "has expired", "check-expiry"),
    ] {
        let mut daemon = Daemon::new();
        daemon.write("export.json", export);
        File::open(daemon.path("export.json")).unwrap().set_modified(at(modified)).unwrap();
        start(&mut daemon, SOURCE);
        let error = wait_for_error(&daemon, cause);
        assert!(
            [setting, "--ignore-age", "export.json"].iter().all(|word| error.contains(word)),
            "{error}"
        );
        assert_eq!(served(&daemon), None);
        daemon.stop(Signal::TERM);
        daemon.set_command(&[VRPD, "serve", "--config", "vrpd.toml", "--ignore-age"]);
        daemon.start();
        wait_to_serve(&daemon, &table);
    }
}
