//! Deadlines, caps and the descriptor limit.

use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::support::daemon::{Daemon, SOURCE, SSH, TCP, VRPD};
use crate::support::export::{LARGE, numbered, sample};
use crate::support::router::{Query, Router, Update};
use crate::support::ssh::{Libssh, OpenSsh, handshake, login, serving};
use crate::support::{connect, pdu, wait_until};

/// Reads until the cache closes, and returns what came before.
#[track_caller]
fn drain(stream: &mut impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    match stream.read_to_end(&mut bytes) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => panic!("still open: {error}"),
        _ => bytes,
    }
}

/// Whether a new connection gets an answer.
fn admitted(daemon: &Daemon) -> bool {
    let mut stream = daemon.connect();
    stream.write_all(&pdu::reset_query(2)).is_ok()
        && matches!(pdu::read(&mut stream), Some((_, pdu::Pdu::CacheResponse { .. })))
}

fn loaded(daemon: &Daemon) -> Router<TcpStream> {
    let mut router = daemon.router(2);
    assert_eq!(router.load(), &sample());
    router
}

fn under_ulimit(options: &str) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    daemon.configure(&format!("{SOURCE}{TCP}"));
    daemon.set_command(&[
        "sh",
        "-c",
        &format!("ulimit {options} && exec \"$0\" serve --config vrpd.toml"),
        VRPD,
    ]);
    daemon.start();
    daemon.wait_for_table();
    daemon
}

#[test]
fn the_login_deadline_ends_unfinished_logins_and_spares_idle_routers() {
    let config = format!("[limits]\nlogin-timeout = '3s'\nstall-timeout = '1s'\n{TCP}{SSH}");
    let (daemon, key) = serving(&sample(), &config);
    let ssh = daemon.address("ssh");
    let mut over_tcp = loaded(&daemon);
    let mut over_ssh = Router::new(Libssh::connect(ssh, &key), 2);
    over_ssh.load();

    let _no_key = handshake(ssh).unwrap();
    let _no_channel = login(ssh, "rpki", &key).unwrap();
    let mut half_a_query = daemon.connect();
    half_a_query.write_all(&[2, 2, 0]).unwrap();
    for mut stream in [half_a_query, daemon.connect(), connect(ssh)] {
        drain(&mut stream);
    }
    wait_until("only the routers to remain", || daemon.sessions().len() == 2);
    assert_eq!(over_tcp.sync(), Update::default());
    assert_eq!(over_ssh.sync(), Update::default());
}

#[test]
fn silent_connections_make_room_for_routers() {
    let (daemon, key) =
        serving(&sample(), &format!("[limits]\nlogins = 8\nlogin-timeout = '1h'\n{TCP}{SSH}"));
    let mut established = loaded(&daemon);
    let addresses = [daemon.address("tcp"), daemon.address("ssh")];
    let mut silent: Vec<_> = (0..20).map(|n| connect(addresses[n / 10])).collect();

    assert_eq!(Router::new(Libssh::connect(addresses[1], &key), 2).load(), &sample());
    loaded(&daemon);
    drain(&mut silent[0]);
    assert_eq!(established.sync(), Update::default());
}

#[test]
fn silent_connections_cannot_use_up_the_session_cap() {
    let daemon =
        Daemon::serving(&sample(), &format!("[limits]\nsessions = 4\nlogin-timeout = '1h'\n{TCP}"));
    let _silent: Vec<_> = (0..8).map(|_| daemon.connect()).collect();
    wait_until("a router to get in", || admitted(&daemon));
}

#[test]
fn the_session_cap_turns_newcomers_away_until_a_router_leaves() {
    let daemon = Daemon::serving(&sample(), &format!("[limits]\nsessions = 3\n{TCP}"));
    let mut routers: Vec<_> = (0..3).map(|_| loaded(&daemon)).collect();
    assert!(!admitted(&daemon));
    for router in &mut routers {
        assert_eq!(router.sync(), Update::default());
    }
    routers.pop();
    wait_until("room for a router", || admitted(&daemon));
}

#[test]
fn a_router_that_stops_reading_is_dropped() {
    let (daemon, key) =
        serving(&numbered(0..LARGE), &format!("[limits]\nstall-timeout = '2s'\n{TCP}{SSH}"));
    let streams: [Box<dyn Duplex>; 2] =
        [Box::new(daemon.connect()), Box::new(OpenSsh::connect(daemon.address("ssh"), &key, &[]))];
    let streams = streams.map(|mut stream| {
        stream.write_all(&pdu::reset_query(2)).unwrap();
        stream.read_exact(&mut [0; 8]).unwrap();
        stream
    });
    wait_until("both sessions to end", || daemon.sessions().is_empty());
    for mut stream in streams {
        assert!(drain(&mut stream).len() < 20 * LARGE as usize);
    }
}

trait Duplex: Read + Write {}
impl<T: Read + Write> Duplex for T {}

#[test]
fn a_slow_router_that_keeps_reading_is_not_dropped() {
    struct Slow(TcpStream);
    impl Read for Slow {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            std::thread::sleep(std::time::Duration::from_millis(8));
            self.0.read(buffer)
        }
    }
    let daemon =
        Daemon::serving(&numbered(0..LARGE), &format!("[limits]\nstall-timeout = '3s'\n{TCP}"));
    let mut stream = daemon.connect();
    stream.write_all(&pdu::reset_query(2)).unwrap();
    // About 700 reads of 8 KiB, which take twice the stall deadline.
    let mut slow = io::BufReader::with_capacity(8192, Slow(stream));
    let pdus = std::iter::from_fn(|| pdu::read(&mut slow)).skip(1);
    assert_eq!(
        pdus.take_while(|(_, pdu)| matches!(pdu, pdu::Pdu::Payload { .. })).count(),
        LARGE as usize
    );
}

#[test]
fn sessions_have_a_keepalive_timer() {
    let daemon = Daemon::serving(&sample(), &format!("[limits]\nkeepalive = '20s'\n{TCP}"));
    let mut router = loaded(&daemon);
    let ports = [router.stream().peer_addr(), router.stream().local_addr()];
    let [local, remote] = ports.map(|address| format!(":{:04X}", address.unwrap().port()));
    wait_until("a keepalive timer of at most 20 s", || {
        fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            // Timer kind 2 is keepalive; what is left of it is in hundredths of a second.
            let left =
                fields[5].strip_prefix("02:").map(|ticks| u64::from_str_radix(ticks, 16).unwrap());
            fields[1].ends_with(&local)
                && fields[2].ends_with(&remote)
                && left.is_some_and(|left| left <= 2000)
        })
    });
}

#[test]
fn a_low_soft_descriptor_limit_is_raised() {
    let daemon = under_ulimit("-S -n 64");
    let routers: Vec<_> = (0..150).map(|_| loaded(&daemon)).collect();
    assert_eq!(daemon.status()["sessions"], routers.len());
}

#[test]
fn more_routers_than_descriptors_stop_neither_updates_nor_later_routers() {
    let daemon = under_ulimit("-n 100");
    let mut first = loaded(&daemon);
    let address = daemon.address("tcp");
    let crowd: Vec<_> = (0..150)
        .map(|_| {
            let mut stream = connect(address);
            // The cache may have turned it away already.
            let _ = stream.write_all(&pdu::reset_query(2));
            stream
        })
        .collect();

    let table = &sample() | &numbered([1]);
    daemon.write_export(&table);
    first.notified();
    first.query(Query::Serial);
    assert_eq!(first.state.table, table);

    drop(crowd);
    wait_until("room for a router", || admitted(&daemon));
}
