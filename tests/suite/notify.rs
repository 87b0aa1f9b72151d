//! Serial Notify.

use std::time::{Duration, Instant};

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, TCP};
use crate::support::export::{LARGE, numbered, sample, visible};
use crate::support::pdu::{self, Pdu};
use crate::support::router::{Answer, Query};

#[test]
fn every_version_hears_of_every_new_serial() {
    let daemon = Daemon::serving(&numbered(0..5), &format!("{PROMPT_NOTIFY}{TCP}"));
    let mut routers = [0, 1, 2].map(|version| daemon.router(version));
    for router in &mut routers {
        router.load();
    }
    for end in 6..9 {
        let serial = daemon.publish(&numbered(0..end));
        for router in &mut routers {
            assert_eq!(router.notified(), serial);
            assert_eq!(router.sync().announced, Vec::from_iter(numbered([end - 1])));
        }
    }
}

#[test]
fn a_notify_that_comes_too_soon_is_deferred() {
    let daemon = Daemon::serving(&numbered(0..5), &format!("[rtr]\nnotify-interval = '5s'\n{TCP}"));
    let mut router = daemon.router(2);
    router.load();
    let start = Instant::now();
    let first = daemon.publish(&numbered(0..6));
    assert_eq!(router.notified(), first);
    router.sync();

    daemon.publish(&numbered(0..7));
    let last = daemon.publish(&numbered(0..8));
    for intervals in 1.. {
        let serial = router.notified();
        assert!(start.elapsed() >= intervals * Duration::from_secs(5), "the interval was not kept");
        if serial == last {
            break;
        }
    }
}

#[test]
fn one_routers_interval_does_not_hold_back_another() {
    let daemon = Daemon::serving(&numbered(0..5), &format!("[rtr]\nnotify-interval = '1h'\n{TCP}"));
    let mut routers = Vec::new();
    for end in 6..8 {
        let mut router = daemon.router(2);
        router.load();
        let serial = daemon.publish(&numbered(0..end));
        assert_eq!(router.notified(), serial);
        routers.push(router);
    }
}

#[test]
fn nothing_is_sent_before_the_first_query() {
    let daemon = Daemon::serving(&sample(), &format!("{PROMPT_NOTIFY}{TCP}"));
    let mut router = daemon.router(1);
    daemon.publish(&numbered(0..5));
    router.ask(Query::Reset);
    assert!(matches!(router.receive(), Some(Pdu::CacheResponse { .. })));
}

#[test]
fn an_update_leaves_a_response_under_way_whole_and_is_announced_after_it() {
    let daemon = Daemon::serving(&numbered(0..LARGE), &format!("{PROMPT_NOTIFY}{TCP}"));
    let mut router = daemon.router(2);
    router.ask(Query::Reset);
    router.stream().peek(&mut [0]).unwrap();
    daemon.publish(&numbered(1..LARGE));
    let serial = daemon.publish(&numbered(2..LARGE));

    router.answer(Query::Reset);
    assert!(router.state.table == numbered(0..LARGE));
    assert_eq!(router.notified(), serial);
    assert_eq!(router.sync().withdrawn, Vec::from_iter(numbered(0..2)));
}

#[test]
fn routers_get_no_data_available_and_then_a_notify_for_the_first_table() {
    let mut daemon = Daemon::new();
    daemon.configure(&format!("{SOURCE}{TCP}"));
    daemon.start();
    let mut routers = [0, 1, 2].map(|version| daemon.router(version));
    for router in &mut routers {
        assert_eq!(router.query(Query::Reset), Answer::Error(pdu::NO_DATA));
        assert_eq!(router.query(Query::Serial), Answer::Error(pdu::NO_DATA));
    }
    assert_eq!(daemon.serial(), None);

    let serial = daemon.publish(&sample());
    assert_ne!(serial, 0, "GoBGP ignores a Notify for serial 0");
    for (version, router) in (0..).zip(&mut routers) {
        assert_eq!(router.notified(), serial);
        // OpenBGPD and GoBGP go on with a Serial Query although they hold nothing.
        assert_eq!(router.query(Query::Serial), Answer::CacheReset);
        assert_eq!(router.load(), &visible(&sample(), version));
    }
}
