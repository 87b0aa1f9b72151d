//! The SSH transport.

mod extremes;
mod keys;
mod logins;

use std::io::{Read, Write};
use std::thread;

use libssh_rs::{AuthMethods, AuthStatus};

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SSH, TCP};
use crate::support::export::{LARGE, numbered, sample, visible};
use crate::support::pdu;
use crate::support::router::{Answer, Query, Router, Update};
use crate::support::ssh::{Key, Libssh, OpenSsh, handshake, login, serving};
use crate::support::{connect, raise_descriptor_limit, wait_until};

fn load_and_follow(daemon: &Daemon, stream: impl Read + Write) {
    let mut router = Router::new(stream, 2);
    assert_eq!(router.load(), &sample());
    let table = &visible(&sample(), 1) | &numbered(0..5000);
    let serial = daemon.publish(&table);
    assert_eq!(router.notified(), serial);
    router.sync();
    assert!(router.state.table == table);
    drop(router);
    wait_until("the session to end", || daemon.sessions().is_empty());
}

#[test]
fn libssh_loads_the_table_and_follows_an_update() {
    let (daemon, key) = serving(&sample(), SSH);
    load_and_follow(&daemon, Libssh::connect(daemon.address("ssh"), &key));
}

#[test]
fn openssh_loads_the_table_and_follows_an_update() {
    let (daemon, key) = serving(&sample(), SSH);
    load_and_follow(&daemon, OpenSsh::connect(daemon.address("ssh"), &key, &[]));
}

#[test]
fn any_user_name_will_do() {
    let (daemon, key) = serving(&sample(), SSH);
    for user in ["rpki", "root", "edge \"1\"\nforged line"] {
        let session = login(daemon.address("ssh"), user, &key).unwrap();
        let mut router = Router::new(Libssh::open(&session), 2);
        assert_eq!(router.load(), &sample());
        assert!(
            daemon
                .sessions()
                .iter()
                .any(|row| row["ssh_user"].as_str().unwrap().starts_with(&user[..4]))
        );
    }
    assert!(!daemon.log().contains("\nforged"));
}

#[test]
fn only_a_listed_key_logs_in() {
    let (daemon, key) = serving(&sample(), SSH);
    let address = daemon.address("ssh");
    let stranger = Key::generate(daemon.path("stranger"));
    assert!(login(address, "rpki", &stranger).is_none());

    let session = handshake(address).unwrap();
    assert!(session.userauth_none(Some("rpki")).unwrap() == AuthStatus::Denied);
    assert!(session.userauth_list(None).unwrap() == AuthMethods::PUBLIC_KEY);
    assert!(session.userauth_password(Some("rpki"), Some("rpki")).unwrap() == AuthStatus::Denied);

    // Clients try their keys in turn.
    let mut router =
        Router::new(OpenSsh::connect(address, &key, &["-i", stranger.path.to_str().unwrap()]), 2);
    assert_eq!(router.load(), &sample());
}

#[test]
fn nothing_but_the_subsystem_is_granted() {
    let (daemon, key) = serving(&sample(), &format!("{SSH}{TCP}"));
    let session = || login(daemon.address("ssh"), "rpki", &key).unwrap();
    let channel = || {
        let channel = session().new_channel().unwrap();
        channel.open_session().unwrap();
        channel
    };
    let own_port = daemon.address("tcp").port();
    for (what, outcome) in [
        ("shell", channel().request_shell()),
        ("exec", channel().request_exec("true")),
        ("pty", channel().request_pty("vt100", 80, 24)),
        ("sftp", channel().request_subsystem("sftp")),
        ("a longer name", channel().request_subsystem("rpki-rtr2")),
        (
            "local forwarding",
            session().new_channel().unwrap().open_forward("127.0.0.1", own_port, "127.0.0.1", 1),
        ),
        ("remote forwarding", session().listen_forward(Some("127.0.0.1"), 0).map(drop)),
    ] {
        assert!(outcome.is_err(), "{what} was granted");
    }

    let session = session();
    let mut router = Router::new(Libssh::open(&session), 2);
    assert!(session.new_channel().unwrap().open_session().is_err(), "a second channel was granted");
    assert_eq!(router.load(), &sample());
}

#[test]
fn a_fatal_error_arrives_before_the_channel_closes() {
    let (daemon, key) = serving(&sample(), SSH);
    let mut router = Router::new(OpenSsh::connect(daemon.address("ssh"), &key, &[]), 2);
    router.send(&pdu::encode(2, 5, 0, &[]));
    assert_eq!(router.answer(Query::Reset), Answer::Error(pdu::UNSUPPORTED_TYPE));
    assert_eq!(router.receive(), None);
}

#[test]
fn a_burst_of_queries_larger_than_one_libssh_read_is_answered() {
    let (daemon, key) = serving(&sample(), SSH);
    let mut router = Router::new(OpenSsh::connect(daemon.address("ssh"), &key, &[]), 2);
    router.load();
    router.send(&pdu::serial_query(2, router.state.session, router.state.serial).repeat(2000));
    for _ in 0..2000 {
        assert_eq!(router.answer(Query::Serial), Answer::Data(Update::default()));
    }
}

#[test]
fn a_response_survives_rekeying() {
    let table = numbered(0..LARGE);
    let (daemon, key) = serving(&table, SSH);
    let mut router =
        Router::new(OpenSsh::connect(daemon.address("ssh"), &key, &["-v", "-oRekeyLimit=64K"]), 2);
    for _ in 0..2 {
        assert!(router.load() == &table);
    }
    let exchanges = router.stream().log().matches("SSH2_MSG_NEWKEYS received").count();
    assert!(exchanges > 2, "only {exchanges} key exchanges");
}

#[test]
fn compression_is_not_offered() {
    let (daemon, key) = serving(&sample(), SSH);
    let mut router = Router::new(OpenSsh::connect(daemon.address("ssh"), &key, &["-v", "-C"]), 2);
    router.load();
    assert_eq!(router.stream().log().matches("compression: none").count(), 2);
}

#[test]
fn a_stalled_reader_holds_up_nobody_and_loses_nothing() {
    let (daemon, key) = serving(&numbered(0..LARGE), &format!("{PROMPT_NOTIFY}{SSH}"));
    let address = daemon.address("ssh");
    let mut stalled = Router::new(OpenSsh::connect(address, &key, &[]), 2);
    stalled.ask(Query::Reset);
    wait_until("the query to arrive", || daemon.sessions().iter().any(|row| row["version"] == 2));

    let serial = daemon.publish(&numbered(1..LARGE));
    assert!(Router::new(Libssh::connect(address, &key), 2).load() == &numbered(1..LARGE));

    stalled.answer(Query::Reset);
    assert!(stalled.state.table == numbered(0..LARGE));
    assert_eq!(stalled.notified(), serial);
}

#[test]
fn a_router_that_speaks_plain_rtr_to_the_ssh_port_is_dropped() {
    let (daemon, key) = serving(&sample(), &format!("[limits]\nlogin-timeout = '3s'\n{SSH}"));
    let mut plain = connect(daemon.address("ssh"));
    plain.write_all(&pdu::reset_query(1)).unwrap();
    let mut reply = Vec::new();
    plain.read_to_end(&mut reply).unwrap();
    assert!(reply.starts_with(b"SSH-2.0-"), "{reply:?}");
    daemon.wait_for_log("login failed");
    assert_eq!(Router::new(Libssh::connect(daemon.address("ssh"), &key), 2).load(), &sample());
}

#[test]
fn two_thousand_sessions_are_held_at_once() {
    raise_descriptor_limit();
    let (daemon, key) = serving(&sample(), SSH);
    let address = daemon.address("ssh");
    let log_in = |_| {
        let mut router = Router::new(Libssh::connect(address, &key), 2);
        assert_eq!(router.load(), &sample());
        router
    };
    let mut routers: Vec<_> = thread::scope(|scope| {
        let batches =
            [100; 20].map(|size| scope.spawn(move || (0..size).map(log_in).collect::<Vec<_>>()));
        batches.into_iter().flat_map(|batch| batch.join().unwrap()).collect()
    });
    assert_eq!(daemon.status()["sessions"], 2000);
    assert_eq!(daemon.sessions().len(), 2000);

    let table = &sample() | &numbered(0..10);
    let serial = daemon.publish(&table);
    for router in &mut routers {
        assert_eq!(router.notified(), serial);
        router.sync();
        assert_eq!(router.state.table, table);
    }
    drop(routers);
    wait_until("the sessions to end", || daemon.status()["sessions"] == 0);
}
