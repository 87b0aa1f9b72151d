//! The PROXY protocol.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use super::client::{Via, dial, enter};
use super::{Site, TRANSPORTS, listen};
use crate::peers::process::Process;
use crate::support::export::sample;
use crate::support::wait_until;

const BALANCER: &str = "127.0.9.1";
const RELAYED: &str =
    "proxy-from = ['127.0.9.1']\nallow = ['192.0.2.0/24', '2001:db8::/32', '127.0.1.0/24']";

fn v1(family: u8, source: &str) -> Vec<u8> {
    let target = if family == 4 { "192.0.2.10" } else { "2001:db8::10" };
    format!("PROXY TCP{family} {source} {target} 4000 323\r\n").into()
}

fn v2(command: u8, source: [u8; 4]) -> Vec<u8> {
    let head = [0x20 | command, 0x11, 0, 12];
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &head, &source, &[192, 0, 2, 10, 15, 160, 1, 67]].concat()
}

fn relay(site: &Site, from: &str, transport: &str, header: &[u8]) -> TcpStream {
    let mut socket = dial(from, site.address(transport));
    // A refusal may come before the header is out.
    header.chunks(5).for_each(|piece| _ = socket.write_all(piece));
    socket
}

#[test]
fn the_header_names_the_router_that_is_judged() {
    let site = Site::serving(&TRANSPORTS.map(|transport| listen(transport, RELAYED)).concat());
    for transport in TRANSPORTS {
        for (from, header, router) in [
            (BALANCER, v1(4, "192.0.2.1"), Some("192.0.2.1")),
            (BALANCER, v1(6, "2001:db8::1"), Some("2001:db8::1")),
            (BALANCER, v1(6, "::ffff:192.0.2.2"), Some("192.0.2.2")),
            (BALANCER, v2(1, [192, 0, 2, 3]), Some("192.0.2.3")),
            (BALANCER, v1(4, "198.51.100.1"), None),
            (BALANCER, v2(1, [198, 51, 100, 1]), None),
            (BALANCER, v2(0, [192, 0, 2, 3]), None),
            (BALANCER, b"PROXY UNKNOWN\r\n".into(), None),
            (BALANCER, v1(4, "nonsense"), None),
            (BALANCER, vec![b'P'; 200], None),
            (BALANCER, vec![], None),
            ("127.0.9.2", v1(4, "192.0.2.1"), None),
        ] {
            let client = enter(relay(&site, from, transport, &header), site.via(transport));
            assert_eq!(
                client.is_some(),
                router.is_some(),
                "{} on {transport}",
                header.escape_ascii()
            );
            if let Some(router) = router {
                let rows = site.daemon.sessions();
                let row = rows
                    .iter()
                    .find(|row| row["address"] == router && row["transport"] == transport);
                assert_eq!(row.unwrap()["balancer"], BALANCER);
            }
        }
    }
}

#[test]
fn an_allowed_router_cannot_pose_as_a_balancer() {
    let site = Site::serving(&listen("tcp", RELAYED));
    assert!(site.enter("127.0.1.1", Via::Tcp).is_some());
    for header in [v1(4, "192.0.2.1"), v2(1, [192, 0, 2, 1])] {
        let (mut socket, mut reply) = (relay(&site, "127.0.1.1", "tcp", &header), [0; 2]);
        // It is read as RTR, and so gets an Error Report or nothing.
        assert!(socket.read_exact(&mut reply).is_err() || reply[1] == 10, "{reply:?}");
    }
    assert!(!site.daemon.log().contains("192.0.2.1"));
}

#[test]
fn a_reload_ends_the_sessions_of_a_balancer_that_is_no_longer_listed() {
    let mut site = Site::serving(&listen("tcp", RELAYED));
    let mut router = enter(relay(&site, BALANCER, "tcp", &v1(4, "192.0.2.1")), Via::Tcp).unwrap();
    site.reload(&listen("tcp", RELAYED));
    router.sync();
    site.reload(&listen("tcp", ""));
    assert_eq!(router.receive(), None);
}

#[test]
fn haproxy_spreads_routers_over_two_instances() {
    for (transport, version) in [
        ("tcp", "send-proxy"),
        ("tcp", "send-proxy-v2"),
        ("ssh", "send-proxy"),
        ("ssh", "send-proxy-v2"),
    ] {
        let (first, mut second) = (Site::serving(&listen(transport, RELAYED)), Site::new());
        second.daemon.write("router.pub", first.key.public());
        second.start(&listen(transport, RELAYED));
        let front = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = front.local_addr().unwrap();
        let mut haproxy = Process::new("haproxy");
        let [a, b] = [&first, &second].map(|site| site.address(transport));
        let config = format!(
            "global\n maxconn 100\ndefaults\n mode tcp\n timeout connect 1m\n timeout client 2h\n timeout server 2h\n\
             listen rtr\n bind fd@0\n balance roundrobin\n source {BALANCER}\n\
             server a {a} {version} check\n server b {b} {version} check\n"
        );
        haproxy.write("haproxy.cfg", &config);
        let mut command = haproxy.command("haproxy");
        haproxy.spawn(command.args(["-db", "-f", "haproxy.cfg"]).stdin(OwnedFd::from(front)));

        let sources = ["127.0.1.1", "127.0.1.2", "127.0.1.3", "127.0.1.4"];
        let routers =
            sources.map(|from| enter(dial(from, address), first.via(transport)).expect(from));
        assert!(routers.iter().all(|router| router.state.table == sample()));
        for site in [&first, &second] {
            let is_router =
                |row: &&serde_json::Value| sources.iter().any(|from| row["address"] == *from);
            wait_until("two routers each", || {
                site.daemon.sessions().iter().filter(is_router).count() == 2
            });
            assert!(!site.daemon.log().contains("login failed"), "health checks count as failures");
        }
        assert!(enter(dial("127.0.2.1", address), first.via(transport)).is_none());
    }
}
