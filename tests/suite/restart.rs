//! The state directory across restarts, crashes and damage.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::daemon::{Daemon, JOURNAL, TCP, VRPD};
use crate::support::export::{numbered, sample, visible};
use crate::support::router::{Answer, Query, Router, State, Update};
use crate::support::wait_until;

fn state_now(daemon: &Daemon, version: u8) -> State {
    let mut router = daemon.router(version);
    router.load();
    router.state
}

#[test]
fn routers_continue_with_deltas_after_a_restart_with_the_source_gone() {
    for signal in [Signal::TERM, Signal::KILL] {
        let mut daemon = Daemon::serving(&sample(), TCP);
        let states = [0, 1, 2].map(|version| state_now(&daemon, version));
        daemon.publish(&numbered(0..5));
        let serial = daemon.publish(&numbered(0..6));
        daemon.stop(signal);
        fs::remove_file(daemon.path("export.json")).unwrap();
        daemon.start();

        let mut routers = states.map(|state| Router::resume(daemon.connect(), state));
        for router in &mut routers {
            router.sync();
            assert_eq!((router.state.serial, &router.state.table), (serial, &numbered(0..6)));
        }
        daemon.publish(&sample());
        assert_eq!(daemon.earlier_serials()[0], serial);
        for router in &mut routers {
            router.sync();
            assert_eq!(router.state.table, visible(&sample(), router.state.version));
        }
    }
}

#[test]
fn a_change_made_while_the_cache_was_down_is_the_next_serial() {
    let mut daemon = Daemon::serving(&numbered(0..5), TCP);
    let state = state_now(&daemon, 2);
    daemon.stop(Signal::TERM);
    daemon.write_export(&numbered(1..6));
    daemon.start();
    wait_until("the next serial", || daemon.earlier_serials() == [state.serial]);
    let expected = Update {
        announced: Vec::from_iter(numbered([5])),
        withdrawn: Vec::from_iter(numbered([0])),
    };
    assert_eq!(Router::resume(daemon.connect(), state).sync(), expected);
}

#[test]
fn a_crash_at_any_moment_of_an_update_keeps_the_session() {
    let table = |round: u32| numbered(round..20_000 + round);
    let mut daemon = Daemon::serving(&table(0), TCP);
    let mut state = state_now(&daemon, 2);
    for round in 1..=10 {
        daemon.write_export(&table(round));
        // The first crash starts workers on the new file; the second finds them at some stage of
        // it.
        daemon.restart(Signal::KILL);
        sleep(Duration::from_millis(u64::from(round * round)));
        daemon.restart(Signal::KILL);
        let (mut router, expected) = (Router::resume(daemon.connect(), state), table(round));
        wait_until("the new table", || {
            router.sync();
            router.state.table == expected
        });
        state = router.state;
    }
    assert!(!daemon.path(JOURNAL).with_extension("damaged").exists());
}

#[test]
fn a_damaged_checkpoint_is_set_aside_and_rebuilt_under_a_new_session_id() {
    let damages: [fn(&mut Vec<u8>); 5] = [
        |bytes| bytes.clear(),
        |bytes| bytes.truncate(bytes.len() - 1),
        |bytes| bytes[0] ^= 1,
        |bytes| bytes[10_000] ^= 1,
        |bytes| *bytes.last_mut().unwrap() ^= 1,
    ];
    let table = numbered(0..20_000);
    let mut daemon = Daemon::serving(&table, TCP);
    let mut sessions = Vec::new();
    for damage in damages {
        let state = state_now(&daemon, 2);
        sessions.push(state.session);
        daemon.stop(Signal::TERM);
        let mut bytes = fs::read(daemon.path(JOURNAL)).unwrap();
        // Entries may follow the checkpoint, which is the first frame after the header.
        let parts_len = u64::from_be_bytes(bytes[16..24].try_into().unwrap());
        bytes.truncate(16 + 24 + parts_len as usize);
        damage(&mut bytes);
        daemon.write(JOURNAL, &bytes);
        daemon.start();
        daemon.wait_for_table();

        assert!(fs::read(daemon.path(JOURNAL).with_extension("damaged")).unwrap() == bytes);
        let mut router = Router::resume(daemon.connect(), state);
        assert_eq!(router.query(Query::Serial), Answer::CacheReset);
        assert!(router.load() == &table);
    }
    // Two random 16-bit IDs may be equal, but hardly twice.
    sessions.dedup();
    assert!(sessions.len() >= damages.len() - 1, "{sessions:?}");
    daemon.wait_for_log("damaged");
}

#[test]
fn a_restored_state_directory_gives_no_serial_to_a_second_table() {
    let mut daemon = Daemon::serving(&numbered(0..5), TCP);
    daemon.stop(Signal::TERM);
    let backup = fs::read(daemon.path(JOURNAL)).unwrap();
    daemon.start();
    daemon.wait_for_table();
    daemon.publish(&numbered(0..6));
    let [old, new] = [0, 2].map(|version| state_now(&daemon, version));
    daemon.stop(Signal::TERM);
    daemon.write(JOURNAL, backup);
    daemon.write_export(&numbered(1..5));
    daemon.start();
    wait_until("the other table", || state_now(&daemon, 2).table == numbered(1..5));
    assert_eq!(Router::resume(daemon.connect(), new).query(Query::Serial), Answer::CacheReset);
    assert_ne!(state_now(&daemon, 0).session, old.session);
}

#[test]
fn damage_after_the_checkpoint_shows_routers_no_older_table() {
    let mut daemon = Daemon::serving(&numbered(0..5), TCP);
    let first = state_now(&daemon, 2);
    daemon.publish(&numbered(0..6));
    daemon.stop(Signal::TERM);
    let mut bytes = fs::read(daemon.path(JOURNAL)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    daemon.write(JOURNAL, bytes);
    daemon.start();
    let mut router = Router::resume(daemon.connect(), first);
    router.sync();
    assert_eq!(router.state.table, numbered(0..6));
    daemon.wait_for_log("its newest entries are lost");
}

#[test]
fn a_second_instance_is_refused_and_disturbs_nothing() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    let mut second = Daemon::new();
    second.set_command(&[VRPD, "serve", "--config", daemon.path("vrpd.toml").to_str().unwrap()]);
    second.spawn();
    assert_eq!(second.wait_for_exit().code(), Some(1));
    second.wait_for_log(daemon.path("state").to_str().unwrap());

    daemon.publish(&numbered(0..5));
    router.sync();
    assert_eq!(router.state.table, numbered(0..5));
}

#[test]
fn workers_end_with_the_server() {
    for signal in [Signal::TERM, Signal::INT, Signal::KILL] {
        let mut daemon = Daemon::serving(&sample(), TCP);
        let dir = daemon.dir().canonicalize().unwrap();
        let any_process_there = || {
            let mut processes = fs::read_dir("/proc").unwrap().flatten();
            processes.any(|process| {
                fs::read_link(process.path().join("cwd")).is_ok_and(|cwd| cwd == dir)
            })
        };
        assert!(any_process_there());
        assert_eq!(daemon.stop(signal).success(), signal != Signal::KILL);
        wait_until("the workers to end", || !any_process_there());
    }
}
