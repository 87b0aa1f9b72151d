//! Draining, and handing the ports to a successor.

use super::*;
use crate::support::daemon::{SOURCE, TCP};
use crate::support::export::{numbered, sample};
use crate::support::{connect, wait_for};

fn listen(host: u8) -> String {
    TCP.replace("127.0.0.1:0", &format!("127.83.26.{host}:8282"))
}

#[test]
fn sessions_are_served_until_their_turn_comes() {
    let mut daemon = Daemon::serving(&sample(), &listen(1));
    let address = daemon.address("tcp");
    let mut routers: Vec<_> = (0..10).map(|_| daemon.router(1)).collect();
    routers.iter_mut().for_each(|router| _ = router.load());
    assert!(vrpd(&daemon, "drain --over 1h").status.success());
    assert_eq!(daemon.request("GET", "/readyz"), (503, "draining\n".into()));
    assert!(TcpStream::connect(address).is_err());
    daemon.publish(&(&sample() | &numbered(0..1)));
    routers.iter_mut().for_each(|router| assert_eq!(router.sync().announced.len(), 1));
    refused(&daemon, "reload", "the daemon is draining");

    assert!(vrpd(&daemon, "drain --cancel").status.success());
    assert_eq!(daemon.request("GET", "/readyz").0, 200);
    assert_eq!(daemon.router(2).load().len(), sample().len() + 1);
    refused(&daemon, "drain --cancel", "not draining");

    vrpd(&daemon, "drain --over 20s");
    let left =
        wait_for("a session to end", || Some(daemon.sessions().len()).filter(|&left| left < 10));
    assert!(left > 0);
    assert!(vrpd(&daemon, "drain --over 1s --stop").status.success());
    assert!(daemon.wait_for_exit().success());
}

#[test]
fn a_successor_takes_the_port_while_the_first_drains() {
    let first = Daemon::serving(&sample(), &listen(2));
    let mut router = first.router(2);
    router.load();
    vrpd(&first, "drain --over 1h");
    let second = Daemon::serving(&numbered(0..3), &listen(2));
    assert_eq!(second.router(2).load(), &numbered(0..3));
    assert_eq!(router.load(), &sample());
    refused(&first, "drain --cancel", "cannot listen");
    refused(&first, "reload", "the daemon is draining");
}

#[test]
fn with_reuse_port_the_successor_comes_first() {
    let config = format!("reuse-port = true\n{}[status]\nhttp = '127.83.26.3:9847'\n", listen(3));
    let first = Daemon::serving(&sample(), &config);
    let mut second = Daemon::new();
    second.configure(&format!("{config}{SOURCE}"));
    second.start();
    for _ in 0..20 {
        assert_eq!(first.router(2).load(), &sample());
    }
    second.write_export(&numbered(0..3));
    second.wait_for_table();
    vrpd(&first, "drain");
    assert!(first.status()["http"].is_null());
    for _ in 0..20 {
        assert_eq!(Router::new(connect(second.address("tcp")), 2).load(), &numbered(0..3));
    }
}
