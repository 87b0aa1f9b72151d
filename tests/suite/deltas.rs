//! What a response holds as the table changes. The model router checks order and minimality
//! throughout.

use std::time::Duration;

use crate::support::daemon::{Daemon, TCP};
use crate::support::export::{self, Table, aspa, key, numbered, sample, visible, vrp};
use crate::support::router::{Answer, Query, Router, Update};
use crate::support::wait_until;

/// Records that differ in as little as one sort key.
fn near_twins() -> Table {
    let mut table = Table::new();
    for asn in [0, 255, 256, u32::MAX] {
        for prefix in ["0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/16", "10.0.1.0/24", "200.0.0.0/8"] {
            table.extend([24, 32].map(|max_length| vrp(prefix, max_length, asn)));
        }
        for prefix in ["::/0", "2001:db8::/32", "2001:db8::/48", "2001:db8:0:1::/64", "fc00::/7"] {
            table.extend([64, 128].map(|max_length| vrp(prefix, max_length, asn)));
        }
    }
    for asn in [255, 256, 65_536] {
        table.extend([key(1, 1, asn), key(1, 200, asn), key(200, 1, asn), aspa(asn, &[1, 70_000])]);
    }
    table
}

#[test]
fn every_retained_serial_leads_to_the_current_table_in_every_version() {
    let mut random = fastrand::Rng::with_seed(8210);
    let mut draw = || -> Table {
        let mut table: Table = near_twins().into_iter().filter(|_| random.bool()).collect();
        table.insert(aspa(64496, &[random.u32(1..4)]));
        table
    };
    let daemon = Daemon::serving(&near_twins(), TCP);
    let mut table = near_twins();
    let mut past = Vec::new();
    for _ in 0..6 {
        for version in 0..=2 {
            let mut router = daemon.router(version);
            assert_eq!(router.load(), &visible(&table, version));
            past.push(router.state);
        }
        table = draw();
        let serial = daemon.publish(&table);
        for state in &past {
            let mut router = Router::resume(daemon.connect(), state.clone());
            router.sync();
            assert_eq!(router.state.table, visible(&table, state.version));
            assert_eq!(router.state.serial, serial);
        }
    }
}

#[test]
fn changes_that_cancel_out_leave_an_empty_delta() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    let start = router.state.serial;
    daemon
        .publish(&[vrp("10.0.0.0/8", 8, 1), key(9, 9, 9), aspa(64496, &[9]), aspa(9, &[1])].into());
    daemon.publish(&sample());
    assert_eq!(router.sync(), Update::default());
    assert_eq!(router.state.serial, start.wrapping_add(2));
}

#[test]
fn a_changed_aspa_is_one_announcement_and_older_versions_see_nothing() {
    let table = |aspas: &[_]| &numbered(0..4) | &aspas.iter().cloned().collect();
    let daemon =
        Daemon::serving(&table(&[aspa(1, &[10, 11]), aspa(2, &[10]), aspa(3, &[10])]), TCP);
    let (mut old, mut new) = (daemon.router(1), daemon.router(2));
    old.load();
    new.load();
    daemon.publish(&table(&[aspa(1, &[10, 12]), aspa(3, &[10])]));
    assert_eq!(
        new.sync(),
        Update { announced: vec![aspa(1, &[10, 12])], withdrawn: vec![aspa(2, &[])] }
    );
    assert_eq!(old.sync(), Update::default());
}

#[test]
fn repeated_records_are_sent_once_and_a_customers_aspas_are_united() {
    let daemon = Daemon::serving(&sample(), TCP);
    let aspas = [aspa(1, &[30, 10, 10]), aspa(1, &[20, 10]), aspa(1, &[0]), aspa(2, &[0])];
    daemon.publish_json(&export::json(sample().iter().chain(&aspas).chain(&sample())));
    let mut router = daemon.router(2);
    assert_eq!(router.load(), &(&sample() | &[aspa(1, &[10, 20, 30]), aspa(2, &[0])].into()));

    daemon.publish(&sample());
    assert_eq!(
        router.sync(),
        Update { announced: vec![], withdrawn: vec![aspa(1, &[]), aspa(2, &[])] }
    );
}

#[test]
fn new_expiry_times_alone_make_no_new_serial() {
    let daemon = Daemon::serving(&sample(), TCP);
    let first = daemon.wait_for_table();
    // An error that comes and goes shows when the new file has been read.
    let failing = || !daemon.status()["sources"][0]["last_error"].is_null();
    daemon.write("export.json", "{");
    wait_until("the error", failing);
    daemon.write(
        "export.json",
        export::json_lasting(sample().iter().rev(), Duration::from_secs(500_000)),
    );
    wait_until("the error to clear", || !failing());

    let table = &sample() | &numbered([1]);
    daemon.publish(&table);
    let mut router = daemon.router(2);
    assert_eq!(router.load(), &table);
    assert_eq!(router.state.serial, first.wrapping_add(1));
}

#[test]
fn a_delta_larger_than_the_table_gives_way_to_cache_reset() {
    let daemon = Daemon::serving(&numbered(0..5000), TCP);
    let mut router = daemon.router(2);
    router.load();
    // In steps small enough not to look like a failing validator.
    for start in (900..=3600).step_by(900) {
        daemon.publish(&numbered(start..start + 5000));
        let answer = Router::resume(daemon.connect(), router.state.clone()).query(Query::Serial);
        assert_eq!(answer == Answer::CacheReset, 2 * start > 5000, "with {start} records replaced");
    }
    assert_eq!(router.load(), &numbered(3600..8600));
}
