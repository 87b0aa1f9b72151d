//! What caches do, rightly and wrongly.

use std::io::Write;
use std::time::{Duration, Instant};

use super::mock::{Mock, RETRY, SESSION, table};
use super::{first_source, following, served, wait_for_error, wait_for_states, wait_to_serve};
use crate::support::pdu::{self, reset_query};
use crate::support::wait_until;

#[test]
fn error_4_in_version_0_leads_to_version_1() {
    let mock = Mock::new();
    let daemon = following(&mock.source("mock"));
    let mut call = mock.accept_reset(2);
    call.version = 0;
    call.error(pdu::UNSUPPORTED_VERSION);
    let mut call = mock.accept_reset(1);
    call.respond(7, &[1], &[]);
    wait_to_serve(&daemon, &table(&[1]));
    wait_for_states(&daemon, &["fresh"]);
    let upstream = &first_source(&daemon)["upstream"];
    assert_eq!([&upstream["version"], &upstream["session"], &upstream["serial"]], [1, SESSION, 7]);
}

#[test]
fn an_early_notify_is_ignored_and_a_lower_answer_is_taken() {
    let mock = Mock::new();
    let daemon = following(&mock.source("mock"));
    let mut call = mock.accept_reset(2);
    call.version = 0;
    call.send(0, 9, &[0; 4]);
    call.version = 1;
    call.respond(1, &[2, 1], &[]);
    call.notify(1);
    call.respond(2, &[3], &[1]);
    wait_to_serve(&daemon, &table(&[2, 3]));
}

#[test]
fn a_cache_that_closes_on_higher_versions_is_reached_in_version_0() {
    let mock = Mock::new();
    let daemon = following(&mock.source("mock"));
    let _calls = [(); 2].map(|()| {
        drop(mock.accept_reset(2));
        drop(mock.accept_reset(1));
        let mut call = mock.accept_reset(0);
        let response =
            [pdu::encode(0, 3, 1, &[]), call.prefix(1, 1), pdu::encode(0, 7, 1, &[0; 4])];
        call.stream.write_all(&response.concat()).unwrap();
        call
    });
    wait_to_serve(&daemon, &table(&[1]));
}

#[test]
fn a_cache_reset_reaches_routers_as_a_minimal_delta() {
    let (_mock, mut call, daemon) = Mock::followed("");
    let mut router = daemon.router(2);
    router.load();
    call.notify(1);
    call.send(8, 0, &[]);
    call.expect(&reset_query(2));
    call.respond(50, &[2, 3], &[]);
    router.notified();
    let update = router.sync();
    assert!(update.announced.iter().eq(&table(&[3])) && update.withdrawn.iter().eq(&table(&[1])));
}

#[test]
fn no_data_keeps_the_table_and_is_asked_about_again() {
    let (_mock, mut call, daemon) = Mock::followed("");
    call.notify(1);
    call.error(pdu::NO_DATA);
    wait_for_states(&daemon, &["disconnected"]);
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
    call.expect(&reset_query(2));
    call.respond(2, &[3], &[]);
    wait_to_serve(&daemon, &table(&[3]));
}

#[test]
fn no_data_does_not_settle_the_version() {
    let mock = Mock::new();
    let daemon = following(&mock.source("mock"));
    let mut call = mock.accept_reset(2);
    call.version = 1;
    call.error(pdu::NO_DATA);
    call.send(0, SESSION, &[0; 4]);
    call.expect(&reset_query(2));
    call.respond(0, &[1], &[]);
    wait_to_serve(&daemon, &table(&[1]));
}

#[test]
fn a_fatal_error_costs_the_place_in_history_but_not_the_data() {
    let (mock, mut call, daemon) = Mock::followed("");
    call.error(1);
    wait_for_error(&daemon, "Internal Error");
    wait_for_states(&daemon, &["disconnected"]);
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
    mock.accept_reset(2);
}

#[test]
fn error_12_keeps_the_place_and_waits_for_retry() {
    let (mock, mut call, daemon) = Mock::followed("");
    let start = Instant::now();
    call.error(pdu::CACHE_RESTART);
    let _call = mock.accept_serial(1);
    assert!(start.elapsed() >= Duration::from_secs(RETRY.into()));
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
}

#[test]
fn error_13_drops_the_data_at_once() {
    let (_mock, mut call, daemon) = Mock::followed("");
    call.error(13);
    wait_until("the withdrawal", || served(&daemon).is_none());
    wait_for_states(&daemon, &["stale"]);
}

#[test]
fn breaches_are_reported_and_change_nothing() {
    let (mock, mut call, daemon) = Mock::followed("");
    let serial = daemon.serial();
    for (announced, withdrawn, code) in [([3, 1], [2], 7), ([3, 4], [9], 6)] {
        call.notify(1);
        call.respond(2, &announced, &withdrawn);
        call.expect_error(code);
        call = mock.accept_reset(2);
        call.respond(1, &[1, 2], &[]);
    }
    call.notify(1);
    call.send(3, SESSION + 1, &[]);
    call.expect_error(pdu::CORRUPT_DATA);
    wait_for_error(&daemon, "session");
    assert_eq!(daemon.serial(), serial);
}

#[test]
fn a_cut_response_is_forgotten() {
    let (mock, mut call, daemon) = Mock::followed("");
    call.notify(1);
    call.begin(&[3], &[1]);
    call.stream.write_all(&call.prefix(1, 4)[..11]).unwrap();
    drop(call);
    let mut call = mock.accept_serial(1);
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
    call.respond(2, &[5], &[]);
    wait_to_serve(&daemon, &table(&[1, 2, 5]));
}

#[test]
fn a_table_followed_at_once_by_a_close_is_kept() {
    let mock = Mock::new();
    let daemon = following(&mock.source("mock"));
    mock.accept_reset(2).respond(1, &[1], &[]);
    wait_to_serve(&daemon, &table(&[1]));
}

#[test]
fn an_endless_response_ends_at_input_records() {
    let (_mock, mut call, daemon) = Mock::followed("[limits]\ninput-records = 1000\n");
    call.notify(1);
    call.begin(&[], &[]);
    assert!((3..50_000_000).any(|asn| call.stream.write_all(&call.prefix(1, asn)).is_err()));
    wait_for_error(&daemon, "input-records");
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
}

#[test]
fn a_flood_of_notifies_does_not_put_off_the_timeout() {
    let (_mock, mut call, daemon) = Mock::followed("timeout = '3s'\n");
    call.notify(1);
    let flood = pdu::encode(2, 0, SESSION, &[9; 4]).repeat(1000);
    wait_until("the daemon to hang up", || call.stream.write_all(&flood).is_err());
    wait_for_error(&daemon, "timeout");
}

#[test]
fn a_huge_pdu_is_refused_by_its_header() {
    let (_mock, mut call, daemon) = Mock::followed("");
    call.notify(1);
    call.begin(&[], &[]);
    call.stream.write_all(&[2, 9, 1, 0, 0xff, 0xff, 0xff, 0xff]).unwrap();
    call.expect_error(pdu::CORRUPT_DATA);
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
}
