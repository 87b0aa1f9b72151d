//! Versions, negotiation, framing and errors.

use std::net::{Shutdown, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::daemon::{Daemon, TCP};
use crate::support::export::{LARGE, numbered, sample, visible};
use crate::support::pdu::{self, Pdu};
use crate::support::router::{Answer, Query, Router, Update};
use crate::support::wait_until;

#[track_caller]
fn assert_fatal(router: &mut Router<TcpStream>, sent: &[u8], expected: u16) {
    router.send(sent);
    let Some(Pdu::Error { code, cause, text }) = router.receive() else {
        panic!("no error for {sent:?}")
    };
    assert_eq!(code, expected, "{sent:?} drew {text:?}");
    assert!(cause.len() >= 4 && sent.starts_with(&cause), "{sent:?} is quoted as {cause:?}");
    assert!(16 + cause.len() + text.len() < 848, "too long for BIRD before 2.16");
    assert_eq!(router.receive(), None, "the connection outlived a fatal error");
}

#[test]
fn each_version_gets_its_kinds_of_record_under_its_own_session_id() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut sessions = Vec::new();
    for (version, records) in [(0, 5), (1, 6), (2, 7)] {
        let mut router = daemon.router(version);
        assert_eq!(router.load(), &visible(&sample(), version));
        assert_eq!(router.state.table.len(), records);
        assert_eq!(Some(router.state.serial), daemon.serial());
        assert!(!sessions.contains(&router.state.session));
        sessions.push(router.state.session);
    }
    assert_eq!(daemon.status()["views"][0]["session_ids"], serde_json::json!(sessions));
}

#[test]
fn end_of_data_carries_the_timers_from_version_1() {
    let custom = "[rtr]\nrefresh = '90s'\nretry = '7s'\nexpire = '3h'\n";
    for (config, timers) in [("", [3600, 600, 7200]), (custom, [90, 7, 10_800])] {
        let daemon = Daemon::serving(&sample(), &format!("{config}{TCP}"));
        for version in 0..=2 {
            let mut router = daemon.router(version);
            router.load();
            assert_eq!(router.state.timers, (version > 0).then_some(timers));
            router.sync();
            assert_eq!(router.state.timers, (version > 0).then_some(timers));
        }
    }
}

#[test]
fn too_high_a_version_draws_code_4_and_the_router_may_step_down_on_the_same_connection() {
    let daemon =
        Daemon::serving(&sample(), &format!("{TCP}max-version = 0\n{TCP}max-version = 1\n{TCP}"));
    let addresses = daemon.addresses("tcp");
    for highest in 0..=2 {
        for asked in [highest + 1, 255] {
            let mut router =
                Router::new(crate::support::connect(addresses[usize::from(highest)]), highest);
            router.send(&pdu::reset_query(asked));
            assert_eq!(router.answer(Query::Reset), Answer::Error(pdu::UNSUPPORTED_VERSION));
            assert_eq!(router.load(), &visible(&sample(), highest));
        }
    }
}

#[test]
fn a_change_of_version_ends_the_session() {
    let daemon = Daemon::serving(&sample(), TCP);
    let (unexpected, unsupported) = (pdu::UNEXPECTED_VERSION, pdu::UNSUPPORTED_VERSION);
    // Version 0 has no code 8.
    for (first, then, code) in
        [(2, 1, unexpected), (2, 3, unexpected), (1, 2, unexpected), (0, 1, unsupported)]
    {
        let mut router = daemon.router(first);
        router.load();
        assert_fatal(&mut router, &pdu::reset_query(then), code);
    }
}

#[test]
fn a_bad_pdu_draws_its_error_code_and_ends_only_that_session() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut bystander = daemon.router(2);
    bystander.load();
    for version in 0..=2 {
        let claiming = |length: u32| [&[version, 2, 0, 0][..], &length.to_be_bytes()].concat();
        for (bytes, code) in [
            (claiming(0), pdu::CORRUPT_DATA),
            (claiming(7), pdu::CORRUPT_DATA),
            (claiming(u32::MAX), pdu::CORRUPT_DATA),
            (pdu::encode(version, 2, 0, &[0; 4]), pdu::CORRUPT_DATA),
            (pdu::encode(version, 2, 0, &[0; 2000]), pdu::CORRUPT_DATA),
            (pdu::encode(version, 1, 0, &[]), pdu::CORRUPT_DATA),
            (pdu::encode(version, 0, 0, &[0; 4]), pdu::INVALID_REQUEST),
            (pdu::encode(version, 3, 0, &[]), pdu::INVALID_REQUEST),
            (pdu::encode(version, 8, 0, &[]), pdu::INVALID_REQUEST),
            (pdu::encode(version, 5, 0, &[]), pdu::UNSUPPORTED_TYPE),
            (pdu::encode(version, 255, 0, &[]), pdu::UNSUPPORTED_TYPE),
        ] {
            assert_fatal(&mut daemon.router(version), &bytes, code);
            let mut established = daemon.router(version);
            established.load();
            assert_fatal(&mut established, &bytes, code);
        }
    }
    assert_eq!(bystander.sync(), Update::default());
}

#[test]
fn an_error_report_is_never_answered_and_its_text_cannot_forge_a_log_line() {
    let daemon = Daemon::serving(&sample(), TCP);
    let text = b"out of memory\nforged line\x1b[2J";
    let whole = [&[0; 4][..], &(text.len() as u32).to_be_bytes(), text].concat();
    for (version, body) in [(1, &whole[..]), (2, &whole), (1, &[]), (1, &[0xff; 8])] {
        let mut router = daemon.router(1);
        router.load();
        router.send(&pdu::encode(version, 10, 1, body));
        assert_eq!(router.receive(), None);
    }
    daemon.wait_for_log("out of memory");
    let log = daemon.log();
    assert!(!log.contains("\nforged") && !log.contains('\x1b'));
}

#[test]
fn reserved_bytes_of_a_query_are_ignored() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.send(&pdu::encode(2, 2, 0xbeef, &[]));
    router.answer(Query::Reset);
    assert_eq!(router.state.table, sample());
}

#[test]
fn a_wrong_session_id_draws_cache_reset_until_the_cache_has_given_one_and_then_code_0() {
    let daemon = Daemon::serving(&sample(), TCP);
    for version in 0..=2 {
        let mut first = daemon.router(version);
        first.load();
        first.state.session ^= 1;
        let stale = pdu::serial_query(version, first.state.session, first.state.serial);

        let mut router = Router::resume(daemon.connect(), first.state);
        assert_eq!(router.query(Query::Serial), Answer::CacheReset);
        assert_eq!(router.query(Query::Serial), Answer::CacheReset);
        router.load();
        assert_fatal(&mut router, &stale, pdu::CORRUPT_DATA);
    }
}

#[test]
fn an_unknown_serial_draws_cache_reset_and_the_session_goes_on() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    for offset in [1, 1 << 31, u32::MAX] {
        router.state.serial = router.state.serial.wrapping_add(offset);
        assert_eq!(router.query(Query::Serial), Answer::CacheReset);
        assert_eq!(router.load(), &sample());
    }
}

#[test]
fn a_query_may_arrive_a_byte_at_a_time() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    for byte in pdu::serial_query(2, router.state.session, router.state.serial) {
        router.send(&[byte]);
        sleep(Duration::from_millis(10));
    }
    assert_eq!(router.answer(Query::Serial), Answer::Data(Update::default()));
}

#[test]
fn queries_sent_back_to_back_are_answered_in_order() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    let pair =
        [pdu::reset_query(2), pdu::serial_query(2, router.state.session, router.state.serial)]
            .concat();
    router.send(&pair.repeat(1000));
    for _ in 0..1000 {
        router.answer(Query::Reset);
        assert_eq!(router.state.table, sample());
        assert_eq!(router.answer(Query::Serial), Answer::Data(Update::default()));
    }
}

#[test]
fn a_router_that_leaves_inside_a_query_is_forgotten() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    router.send(&pdu::reset_query(2)[..5]);
    assert_eq!(daemon.status()["sessions"], 1);
    drop(router);
    wait_until("the session to end", || daemon.status()["sessions"] == 0);
}

#[test]
fn cache_restart_is_sent_only_if_configured_and_only_in_version_2() {
    for announce in [false, true] {
        let config = if announce { "[rtr]\nannounce-restart = true\n" } else { "" };
        let mut daemon = Daemon::serving(&sample(), &format!("{config}{TCP}"));
        let mut routers = [0, 1, 2].map(|version| daemon.router(version));
        for router in &mut routers {
            router.load();
        }
        assert!(daemon.stop(Signal::TERM).success());
        if announce {
            let last = routers[2].receive();
            let Some(Pdu::Error { code: pdu::CACHE_RESTART, cause, .. }) = last else {
                panic!("{last:?}")
            };
            assert!(cause.is_empty());
        }
        for router in &mut routers {
            assert_eq!(router.receive(), None);
        }
    }
}

#[test]
fn a_client_that_closes_its_side_after_the_query_still_gets_the_whole_answer() {
    let daemon = Daemon::serving(&numbered(0..LARGE), TCP);
    let mut router = daemon.router(2);
    router.ask(Query::Reset);
    router.stream().shutdown(Shutdown::Write).unwrap();
    router.answer(Query::Reset);
    assert!(router.state.table == numbered(0..LARGE));
    assert_eq!(router.receive(), None);
}
