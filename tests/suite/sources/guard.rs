//! Updates that remove too much.

use rustix::process::Signal;

use super::*;
use crate::support::daemon::SOURCE;
use crate::support::export::{self, numbered, sample};

fn guarding(export: String, keys: &str) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write("export.json", export);
    start(&mut daemon, &format!("{SOURCE}{keys}"));
    daemon.wait_for_table();
    daemon
}

#[track_caller]
fn wait_for_hold(daemon: &Daemon, reason: &str) {
    wait_until(reason, || {
        first_source(daemon)["held"]["reason"].as_str().is_some_and(|r| r.contains(reason))
    });
    daemon.wait_for_log(reason);
}

#[test]
fn report_15_the_loss_of_one_trust_anchor_is_held_until_forced() {
    let (large, small, expires) = (numbered(0..9000), numbered(9000..10_000), now() + DAY);
    let daemon =
        guarding(dated(now(), &[(&large, "large", expires), (&small, "small", expires)]), "");
    daemon.write("export.json", dated(now(), &[(&large, "large", expires)]));
    wait_for_hold(&daemon, "1000 of the 1000 records of trust anchor small");
    vrpd(&daemon, "refresh --config vrpd.toml");
    assert_eq!(served(&daemon), Some(&large | &small));
    refresh(&daemon, "--force");
    assert_eq!(served(&daemon), Some(large));
    assert!(first_source(&daemon)["held"].is_null());
}

#[test]
fn report_16_a_brief_shrink_never_reaches_routers() {
    let mut daemon = guarding(export::json(&numbered(0..1240)), "");
    let serial = daemon.wait_for_table();
    daemon.write_export(&numbered(0..340));
    wait_for_hold(&daemon, "900 of the 1240 records of the source");
    daemon.restart(Signal::KILL);
    wait_for_hold(&daemon, "900 of the 1240 records of the source");
    daemon.write_export(&numbered(0..1241));
    wait_to_serve(&daemon, &numbered(0..1241));
    assert_eq!(daemon.earlier_serials(), [serial]);
    assert!(first_source(&daemon)["held"].is_null());
}

#[test]
fn the_newest_held_update_is_taken_after_shrink_hold() {
    let daemon = guarding(export::json(&numbered(0..1000)), "shrink-hold = '3s'");
    let begun = now();
    daemon.write_export(&numbered(0..500));
    wait_for_hold(&daemon, "500 of the 1000");
    daemon.write_export(&numbered(0..600));
    wait_to_serve(&daemon, &numbered(0..600));
    assert!(now() >= begun + 3);
}

#[test]
fn emptying_even_a_small_source_is_held() {
    let daemon = guarding(export::json(&sample()), "");
    daemon.write_export(&Table::new());
    wait_for_hold(&daemon, "empties the source");
    assert_eq!(served(&daemon), Some(sample()));
    refresh(&daemon, "--force");
    assert_eq!(served(&daemon), Some(Table::new()));
}

#[test]
fn new_records_do_not_make_up_for_lost_ones() {
    let daemon = guarding(export::json(&numbered(0..1000)), "");
    daemon.write_export(&numbered(201..2000));
    wait_for_hold(&daemon, "201 of the 1000");
}

#[test]
fn a_loss_within_the_limit_is_not_held() {
    for (old, new, keys) in [
        (1000, 800, ""),
        (999, 1, ""),
        (1000, 500, "max-shrink = '50%'"),
        (1000, 0, "max-shrink = 'off'"),
    ] {
        let daemon = guarding(export::json(&numbered(0..old)), keys);
        daemon.write_export(&numbered(0..new));
        wait_to_serve(&daemon, &numbered(0..new));
    }
}
