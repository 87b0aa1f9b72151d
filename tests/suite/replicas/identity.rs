//! One session ID and serial name one table, on every replica.

use std::fs;
use std::io::Write;

use rustix::process::{Signal, kill_process};

use super::*;
use crate::support::daemon::{PROMPT_NOTIFY, SOURCE, TCP};
use crate::support::export::{Table, aspa, numbered, sample, visible};
use crate::support::pdu::{reset_query, serial_query};
use crate::support::router::{Answer, Query};
use crate::upstream::mock::{self, Mock, SESSION};

/// Each differs from the one before in VRPs and in an ASPA.
fn table(number: u32) -> Table {
    let aspas = (!number.is_multiple_of(3)).then(|| aspa(1, &[number + 2]));
    sample().into_iter().chain(numbered(number..number + 50)).chain(aspas).collect()
}

fn leader(listen: &str) -> Daemon {
    Daemon::serving(&table(0), &[PROMPT_NOTIFY, listen].concat())
}

/// On an address that it keeps through a restart.
fn fixed_leader(host: u8) -> Daemon {
    leader(&TCP.replace("127.0.0.1:0", &format!("127.83.25.{host}:8282")))
}

fn loaded(daemon: &Daemon, version: u8) -> Router<TcpStream> {
    let mut router = daemon.router(version);
    router.load();
    router
}

#[test]
fn routers_of_every_version_move_with_deltas() {
    let leader = leader(TCP);
    let replicas = [replica_of(&leader), replica_of(&leader)];
    let mut routers = [0, 1, 2].map(|version| loaded(&replicas[0], version));
    for number in 1..5 {
        leader.publish(&table(number));
        let next = &replicas[number as usize % 2];
        catch_up(next, &leader);
        for router in &mut routers {
            *router = moved(router, next);
            router.sync();
            assert_eq!(router.state.table, visible(&table(number), router.state.version));
        }
    }
    let [first, second, own] = [&replicas[0], &replicas[1], &leader].map(|daemon| {
        catch_up(daemon, &leader);
        daemon.status()["views"][0].take()
    });
    assert_eq!(first["session_ids"], second["session_ids"]);
    assert_eq!(first["replica"]["session"], own["session_ids"][2]);
    assert_eq!(first["replica"]["source"], "leader");
    routers[1..].iter().for_each(|router| _ = moved(router, &leader).sync());
    // GoBGP purges only then.
    assert_ne!(loaded(&replicas[1], 0).state.session, routers[0].state.session);
    refused(&replicas[0], "freeze", "run this command on its upstream cache");
    assert!(vrpd(&replicas[0], "check").status.success());
}

#[test]
fn a_new_replica_gets_the_deltas_that_it_lacks_from_the_leader() {
    let mut leader = fixed_leader(1);
    let old = replica_of(&leader);
    let mut routers = Vec::new();
    for number in 1..5 {
        routers.extend([0, 1, 2].map(|version| loaded(&old, version)));
        if number == 3 {
            leader.restart(Signal::TERM);
            leader.wait_for_table();
        }
        leader.publish(&table(number));
        catch_up(&old, &leader);
    }
    let new = replica_of(&leader);
    for router in &routers {
        let mut router = moved(router, &new);
        router.sync();
        assert_eq!(router.state.table, visible(&table(4), router.state.version));
    }
    let mut stranger = moved(&routers[2], &new);
    stranger.state.serial -= 1000;
    assert_eq!(stranger.query(Query::Serial), Answer::CacheReset);
    assert_eq!(new.status()["views"][0]["replica"]["has_own_ids"], false);
}

#[test]
fn a_router_that_is_ahead_waits_for_its_replica_but_not_for_ever() {
    let leader = leader(TCP);
    let slow = replica_of(&leader);
    let worker = slow.worker("source leader");
    kill_process(worker, Signal::STOP).unwrap();
    leader.publish(&table(1));
    let ahead = loaded(&leader, 2);
    assert_eq!(moved(&ahead, &slow).query(Query::Serial), Answer::CacheReset);

    let mut router = moved(&ahead, &slow);
    router.ask(Query::Serial);
    assert_eq!(loaded(&slow, 2).state.table, table(0));
    kill_process(worker, Signal::CONT).unwrap();
    assert_eq!(router.answer(Query::Serial), Answer::Data(Default::default()));
}

#[test]
fn a_serial_that_the_upstream_reuses_costs_a_cache_reset() {
    // It says that nothing has changed; it has gone on from another table; it has gone back.
    for (claimed, serial) in [(Some(5), 5), (Some(6), 6), (None, 1)] {
        let mock = Mock::new();
        let replica = following(&(mock.source("mock") + REPLICA));
        mock.accept_reset(2).respond(5, &[1, 2], &[]);
        replica.wait_for_table();
        let routers = [0, 1, 2].map(|version| loaded(&replica, version));
        assert_eq!((routers[2].state.session, routers[2].state.serial), (SESSION, 5));

        let mut call = mock.accept(&serial_query(2, SESSION, 5));
        match claimed {
            Some(serial) => call.respond(serial, &[], &[]),
            None => call.send(8, 0, &[]),
        }
        call.expect(&reset_query(2));
        call.respond(serial, &[1, 3], &[]);
        replica.wait_for_log("its serials may name other tables");
        wait_until("the new IDs", || {
            replica.status()["views"][0]["replica"]["has_own_ids"] == true
        });
        for old in &routers {
            let mut router = moved(old, &replica);
            assert_eq!(router.query(Query::Serial), Answer::CacheReset);
            assert_eq!(router.load(), &mock::table(&[1, 3]));
            assert_ne!(router.state.session, old.state.session);
        }
    }
}

#[test]
fn a_reuse_is_noticed_behind_an_update_and_remembered_through_a_failover() {
    let (mock, standby) = (Mock::new(), leader(TCP));
    let sources = mock.source("mock") + &source_of("standby", &standby);
    let replica =
        following(&format!("{sources}preference = 200\n{REPLICA}failover-delay = '1h'\n"));
    mock.accept_reset(2).respond(5, &[1, 2], &[]);
    replica.wait_for_table();
    let old = loaded(&replica, 1);
    let mut call = mock.accept_serial(5);
    call.respond(6, &[5], &[]);
    call.expect(&reset_query(2));
    call.respond(7, &[3, 4, 5, 6], &[]);
    call.expect(&serial_query(2, SESSION, 6));
    call.respond(7, &[6], &[]);
    call.expect(&reset_query(2));
    call.respond(7, &[3, 4, 5, 6], &[]);
    replica.wait_for_log("its serials may name other tables");

    call.notify(7);
    call.respond(8, &[], &[3, 4, 5, 6]);
    catch_up(&replica, &standby);
    call.notify(8);
    call.respond(9, &[3], &[]);
    wait_until("its records", || replica.status()["sources"][0]["vrps"] == 1);
    vrpd(&replica, "refresh --force");
    wait_until("the return", || replica.serial() == Some(9));
    assert_ne!(loaded(&replica, 1).state.session, old.state.session);
}

#[test]
fn a_standby_keeps_the_session_only_if_its_serials_are_random() {
    for (serial, version, is_kept) in [(1 << 30, 2, true), (9, 2, false), (9, 1, false)] {
        let mocks = [Mock::new(), Mock::new()];
        let sources = mocks[0].source("a") + &mocks[1].source("b");
        let replica = following(&format!(
            "{sources}preference = 200\nmax-version = {version}\n{REPLICA}failover-delay = '0s'\n"
        ));
        let mut call = mocks[0].accept_reset(2);
        call.respond(serial, &[1, 2], &[]);
        replica.wait_for_table();
        let router = loaded(&replica, 1);
        // In version 1 it has the ID that routers of that version have now.
        let session = SESSION + u16::from(version) - 2;
        let mut standby = mocks[1].accept_reset(version);
        standby.send(3, session, &[]);
        standby.stream.write_all(&standby.prefix(1, 1)).unwrap();
        standby.send(7, session, &[serial - 1, 500, 1, 600].map(u32::to_be_bytes).concat());
        drop(call);
        wait_until("the failover", || replica.serial() == Some(serial - 1));
        assert_eq!(loaded(&replica, 1).state.session == router.state.session, is_kept);
    }
}

#[test]
fn a_failover_adopts_the_other_identity_and_stays() {
    let (mut first, second) = (fixed_leader(2), leader(TCP));
    second.publish(&table(1));
    let sources = source_of("first", &first) + &source_of("second", &second);
    let mut replica =
        following(&format!("{sources}preference = 200\n{REPLICA}failover-delay = '1s'\n"));
    catch_up(&replica, &first);
    let mut router = loaded(&replica, 2);
    first.stop(Signal::KILL);
    catch_up(&replica, &second);
    router = moved(&router, &replica);
    assert_eq!(router.query(Query::Serial), Answer::CacheReset);
    assert_eq!(router.load(), &table(1));
    assert_eq!(router.state.session, loaded(&second, 2).state.session);
    let changes = String::from_utf8(vrpd(&replica, "changes").stdout).unwrap();
    assert!(changes.contains("failover, source second"), "{changes}");

    first.start();
    replica.restart(Signal::TERM);
    wait_until("both", || {
        replica.log().matches("source first: loaded").count() > 0 && {
            let status = replica.status();
            (0..2).all(|place| status["sources"][place]["upstream"]["is_connected"] == true)
        }
    });
    assert_eq!(replica.status()["views"][0]["replica"]["source"], "second");
    vrpd(&replica, "refresh --force");
    catch_up(&replica, &first);
}

#[test]
fn a_replica_holds_nothing_back_and_makes_no_serial_of_its_own() {
    let mut leader = Daemon::new();
    leader.write_export(&numbered(0..1000));
    leader.configure(&format!("{PROMPT_NOTIFY}{TCP}{SOURCE}max-shrink = 'off'\n"));
    leader.start();
    leader.wait_for_table();
    let replica = replica_of(&leader);
    leader.publish(&numbered(0..100));
    catch_up(&replica, &leader);
    let router = loaded(&replica, 2);

    let config = fs::read_to_string(replica.path("vrpd.toml")).unwrap();
    replica.write("vrpd.toml", config.replace("replica = true", ""));
    assert_eq!(replica.request("POST", "/reload").0, 200);
    wait_until("its own serial", || replica.serial().is_some_and(|own| own != router.state.serial));
    assert_eq!(moved(&router, &replica).query(Query::Serial), Answer::CacheReset);
    replica.write("vrpd.toml", config);
    assert_eq!(replica.request("POST", "/reload").0, 200);
    catch_up(&replica, &leader);
    moved(&router, &replica).sync();

    leader.request("POST", "/stop?flush");
    wait_until("the table to go", || replica.serial().is_none());
    assert_eq!(moved(&router, &replica).query(Query::Serial), Answer::Error(2));
}

#[test]
fn what_would_make_replicas_differ_is_refused() {
    let cache = |name| source(name, "tcp://127.0.0.1:1");
    let other = "[[view]]\nname = 'other'\n";
    for (config, cause) in [
        (
            cache("a") + REPLICA + "slurm = ['a.slurm']",
            "no SLURM of its own; put it on the upstream",
        ),
        (cache("a") + &cache("b") + REPLICA, "cannot merge a and b; merge them on the upstream"),
        (cache("a") + "max-shrink = '5%'\n" + REPLICA, "holds no update"),
        (cache("a") + "supplement = true\n" + REPLICA, "adds nothing"),
        (SOURCE.to_owned() + REPLICA, "put source export on that upstream"),
        (cache("a") + REPLICA + other, "view other also uses source a"),
        (format!("dialect = 'draft-ymbk-06'\n{}{REPLICA}", cache("a")), "needs session IDs"),
    ] {
        let mut daemon = Daemon::new();
        daemon.configure(&format!("{TCP}{config}"));
        refused(&daemon, "check", cause);
    }
}
