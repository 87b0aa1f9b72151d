//! Losing a cache and finding it again.

use rustix::process::Signal;

use super::mock::{Call, Mock, SESSION, table};
use super::{first_source, following, served, wait_for_states, wait_to_serve};
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP, VRPD};
use crate::support::pdu::serial_query;
use crate::support::wait_until;

/// A daemon that has records 1 and 2 from the cache it prefers, and 2 and 3 from another.
fn preferred_and_backup() -> (Daemon, [Mock; 2], [Call; 2]) {
    let (first, second) = (Mock::new(), Mock::new());
    let daemon = following(
        &[&first.source("first"), &second.source("second"), "preference = 200\n"].concat(),
    );
    let (mut preferred, mut backup) = (first.accept_reset(2), second.accept_reset(2));
    preferred.respond(1, &[1, 2], &[]);
    backup.respond(1, &[2, 3], &[]);
    wait_for_states(&daemon, &["fresh", "fresh"]);
    (daemon, [first, second], [preferred, backup])
}

#[test]
fn a_restart_resumes_with_a_serial_query_on_both_sides() {
    let (mock, _call, mut daemon) = Mock::followed("");
    wait_until("the lease", || first_source(&daemon)["upstream"]["serial"] == 1);
    let mut router = daemon.router(2);
    router.load();
    daemon.restart(Signal::KILL);
    let mut call = mock.accept_serial(1);
    call.respond(2, &[3], &[1]);
    wait_to_serve(&daemon, &table(&[2, 3]));
    let mut router = crate::support::router::Router::resume(daemon.connect(), router.state);
    let update = router.sync();
    assert!(update.announced.iter().eq(&table(&[3])) && update.withdrawn.iter().eq(&table(&[1])));
}

#[test]
fn a_lost_cache_yields_and_takes_over_again_by_minimal_deltas() {
    let (daemon, [first, _second], [preferred, _backup]) = preferred_and_backup();
    wait_to_serve(&daemon, &table(&[1, 2]));
    let mut router = daemon.router(2);
    router.load();
    let mut expect = |announced, withdrawn| {
        let next = router.state.serial.wrapping_add(1);
        assert_eq!(router.notified(), next);
        let update = router.sync();
        assert!(update.announced.iter().eq(&table(&[announced])), "{update:?}");
        assert!(update.withdrawn.iter().eq(&table(&[withdrawn])), "{update:?}");
    };

    drop(preferred);
    expect(3, 1);
    wait_for_states(&daemon, &["disconnected", "fresh"]);
    let mut preferred = first.accept_serial(1);
    preferred.respond(1, &[], &[]);
    expect(1, 3);
}

/// The daemon comes back with a clock that is 15 seconds short of the mock's Expire interval.
#[test]
fn data_lasts_until_expire_and_is_then_loaded_anew() {
    let (mock, _call, mut daemon) = Mock::followed("");
    wait_until("the lease", || first_source(&daemon)["upstream"]["serial"] == 1);
    let left = first_source(&daemon)["upstream"]["expires"].as_u64().unwrap()
        - daemon.status()["now"].as_u64().unwrap();
    assert!((500..=600).contains(&left), "{left}");
    let clock = crate::support::faketime::clock(&format!("+{}", left - 15));
    daemon.set_command(&[&clock[..], &[VRPD, "serve", "--config", "vrpd.toml"]].concat());
    daemon.restart(Signal::TERM);

    let _silent = mock.accept_serial(1);
    assert_eq!(served(&daemon), Some(table(&[1, 2])));
    wait_until("the withdrawal", || served(&daemon).is_none());
    wait_for_states(&daemon, &["stale"]);
    let mut call = mock.accept_reset(2);
    call.respond(1, &[1, 2], &[]);
    wait_to_serve(&daemon, &table(&[1, 2]));
}

#[test]
fn a_cache_that_withdraws_everything_yields_while_the_guard_holds_it() {
    let (daemon, _mocks, [mut preferred, _backup]) = preferred_and_backup();
    preferred.notify(1);
    preferred.respond(2, &[], &[1, 2]);
    wait_for_states(&daemon, &["disconnected", "fresh"]);
    wait_to_serve(&daemon, &table(&[2, 3]));
    preferred.notify(2);
    preferred.respond(3, &[1], &[]);
    wait_to_serve(&daemon, &table(&[1]));
}

#[test]
fn assertions_are_not_served_alone_below_a_cache_that_has_withdrawn_everything() {
    let (mock, mut daemon) = (Mock::new(), Daemon::new());
    daemon.write("local.slurm", crate::reload::asserting(64510));
    daemon.configure(&format!(
        "slurm = ['local.slurm']\n{PROMPT_NOTIFY}{TCP}{}max-shrink = 'off'\n",
        mock.source("above")
    ));
    daemon.start();
    let mut call = mock.accept_reset(2);
    call.respond(1, &[1], &[]);
    daemon.wait_for_table();
    let mut router = daemon.router(2);
    assert_eq!(router.load().len(), 2);
    call.notify(1);
    call.respond(2, &[], &[1]);
    router.notified();
    assert_eq!(router.sync().withdrawn.len(), 2);
    wait_for_states(&daemon, &["withdrawn"]);
}

#[test]
fn a_restart_does_not_bring_back_the_table_of_a_lost_cache() {
    let (mut daemon, [first, second], [preferred, _backup]) = preferred_and_backup();
    drop(preferred);
    wait_to_serve(&daemon, &table(&[2, 3]));
    let serial = daemon.serial();
    daemon.restart(Signal::KILL);
    // The backup fails too, but its data is the newer.
    drop((second, first));
    wait_for_states(&daemon, &["disconnected", "disconnected"]);
    assert_eq!((served(&daemon), daemon.serial()), (Some(table(&[2, 3])), serial));
}

#[test]
fn a_lost_cache_leaves_a_union() {
    let (first, second) = (Mock::new(), Mock::new());
    let daemon = following(&(first.source("first") + &second.source("second")));
    let (mut dying, mut living) = (first.accept_reset(2), second.accept_reset(2));
    dying.respond(1, &[1, 2], &[]);
    living.respond(1, &[2, 3], &[]);
    wait_to_serve(&daemon, &table(&[1, 2, 3]));
    drop(dying);
    wait_to_serve(&daemon, &table(&[2, 3]));
}

#[test]
fn an_explicit_max_age_bounds_a_caches_data_and_makes_it_be_asked_in_time() {
    let (_mock, mut call, daemon) = Mock::followed("max-age = '4s'");
    for _ in 0..3 {
        call.expect(&serial_query(2, SESSION, 1));
        call.respond(1, &[], &[]);
    }
    assert!(daemon.earlier_serials().is_empty());
    wait_until("the withdrawal", || served(&daemon).is_none());
    daemon.wait_for_log("older than max-age (4s)");
}

#[test]
fn refresh_and_reload_end_the_pause_after_cache_shutdown() {
    let (mock, mut call, daemon) = Mock::followed("");
    for route in ["/refresh", "/reload"] {
        call.send(10, 13, &[0; 8]);
        wait_until("the withdrawal", || served(&daemon).is_none());
        daemon.request("POST", route);
        call = mock.accept_reset(2);
        call.respond(1, &[1], &[]);
        wait_to_serve(&daemon, &table(&[1]));
    }
    let log = daemon.log();
    assert!(
        log.contains("Cache Shutdown") && !log.contains("data stays") && !log.contains("Expire")
    );
}

#[test]
fn a_full_load_or_a_new_setting_opens_with_the_highest_version_again() {
    let mock = Mock::new();
    let config = |max_version| format!("{TCP}{}max-version = {max_version}\n", mock.source("mock"));
    let mut daemon = Daemon::new();
    daemon.configure(&config(1));
    daemon.start();
    let mut call = mock.accept_reset(1);
    call.respond(1, &[1], &[]);
    wait_to_serve(&daemon, &table(&[1]));

    daemon.configure(&config(2));
    daemon.request("POST", "/reload");
    let mut call = mock.accept_reset(2);
    call.version = 1;
    call.respond(1, &[2], &[]);
    wait_to_serve(&daemon, &table(&[2]));

    drop(call);
    mock.accept(&serial_query(1, SESSION, 1)).send(8, 0, &[]);
    let mut call = mock.accept_reset(2);
    call.respond(1, &[3], &[]);
    wait_to_serve(&daemon, &table(&[3]));
}

#[test]
fn stop_with_flush_makes_the_tier_below_drop_the_data() {
    let mut upper = Daemon::serving(&table(&[1]), TCP);
    let lower = following(&super::source("upper", &format!("tcp://{}", upper.address("tcp"))));
    wait_to_serve(&lower, &table(&[1]));
    let mut old_router = upper.router(1);
    old_router.load();
    let said = crate::commands::succeed(&upper, "stop --flush");
    assert!(said.contains("Cache Shutdown to 1 router"), "{said}");
    assert!(upper.wait_for_exit().success());
    assert_eq!(old_router.receive(), None);
    wait_until("the withdrawal", || served(&lower).is_none());
}
