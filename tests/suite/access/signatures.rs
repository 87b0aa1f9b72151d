//! TCP-MD5, and TCP-AO as far as this kernel goes.

use std::io::ErrorKind;
use std::net::{IpAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::time::Duration;

use socket2::Socket;

use super::client::{Client, bound, enter};
use super::{MAPPED, Site, TRANSPORTS, listen, listen_on};
use crate::support::daemon::{Daemon, SOURCE, TCP, VRPD};
use crate::support::export::sample;
use crate::support::router::Router;
use crate::support::{DEADLINE, connect};

/// For its `setsockopt`, which would otherwise need `unsafe` here.
#[path = "../../../src/sys/tcp_option.rs"]
mod sys;

/// The kernel drops a wrongly signed SYN without an answer.
const SILENCE: Duration = Duration::from_millis(300);

/// Sets TCP_MD5SIG, whose value is a sockaddr_storage, the key's length at 130, and the key at 136.
fn sign(socket: &Socket, peer: IpAddr, key: &str) {
    let mut value = [0; 216];
    let (family, at, octets) = match peer {
        IpAddr::V4(peer) => (libc::AF_INET, 4, peer.octets().to_vec()),
        IpAddr::V6(peer) => (libc::AF_INET6, 8, peer.octets().to_vec()),
    };
    value[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    value[at..][..octets.len()].copy_from_slice(&octets);
    value[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    value[136..][..key.len()].copy_from_slice(key.as_bytes());
    sys::set_tcp_option(socket, libc::TCP_MD5SIG, &value).expect("a kernel with CONFIG_TCP_MD5SIG");
}

fn signed(
    site: &Site,
    transport: &str,
    from: &str,
    key: Option<&str>,
    patience: Duration,
) -> Option<Client> {
    let (socket, to) = (bound(from), site.address(transport));
    key.inspect(|key| sign(&socket, to.ip(), key));
    match socket.connect_timeout(&to.into(), patience) {
        Err(error) if error.kind() == ErrorKind::TimedOut => None,
        connected => connected.map(|()| enter(socket.into(), site.via(transport))).unwrap(),
    }
}

#[track_caller]
fn expect(site: &Site, transport: &str, cases: &[(&str, Option<&str>, bool)]) {
    for &(from, key, is_let_in) in cases {
        let router = signed(site, transport, from, key, if is_let_in { DEADLINE } else { SILENCE });
        assert_eq!(router.is_some(), is_let_in, "{key:?} from {from} on {transport}");
    }
}

fn keyed(address: &str, key: &str) -> String {
    format!(
        "[[router]]\nname = '{address}'\naddresses = ['{address}']\ntcp-key = {{ text = '{key}' \
         }}\n"
    )
}

const MD5: &str = "protection = 'tcp-md5'";

fn shared(allow: &str) -> String {
    format!("{MD5}\ntcp-key = {{ text = 'shared' }}\nallow = [{allow}]")
}

#[test]
fn each_router_and_prefix_needs_its_own_key() {
    for host in ["127.0.0.1", MAPPED] {
        let listeners = TRANSPORTS.map(|transport| listen_on(host, transport, MD5)).concat();
        let site = Site::serving(
            &(listeners + &keyed("127.0.1.0/24", "region") + &keyed("127.0.1.7", "own")),
        );
        for transport in TRANSPORTS {
            let cases = [
                ("127.0.1.1", Some("region"), true),
                ("127.0.1.1", Some("own"), false),
                ("127.0.1.1", None, false),
                ("127.0.1.7", Some("own"), true),
                ("127.0.1.7", Some("region"), false),
                ("127.0.2.1", Some("region"), false),
                ("127.0.2.1", None, false),
            ];
            expect(&site, transport, &cases);
        }
    }
}

#[test]
fn the_listeners_key_serves_everyone_in_either_family() {
    for (host, from) in [("127.0.0.1", "127.0.1.1"), (MAPPED, "127.0.1.1"), ("[::1]", "::1")] {
        let site = Site::serving(&listen_on(host, "tcp", &shared("")));
        expect(
            &site,
            "tcp",
            &[(from, Some("shared"), true), (from, Some("wrong"), false), (from, None, false)],
        );
    }
}

#[test]
fn a_routers_key_wins_over_the_listeners_however_narrow_allow_is() {
    let listener = listen("tcp", &shared("'127.0.1.1', '127.0.2.1', '127.0.3.1'"));
    let site =
        Site::serving(&(listener + &keyed("127.0.1.0/24", "own") + &keyed("127.0.2.1", "own")));
    for from in ["127.0.1.1", "127.0.2.1"] {
        expect(&site, "tcp", &[(from, Some("own"), true), (from, Some("shared"), false)]);
    }
    expect(&site, "tcp", &[("127.0.3.1", Some("shared"), true)]);
}

#[test]
fn a_reload_ends_only_the_sessions_whose_key_has_changed() {
    let config = |allow, key| listen("tcp", &shared(allow)) + &keyed("127.0.1.7", key);
    let mut site = Site::serving(&config("'127.0.1.0/24'", "old"));
    let mut kept = signed(&site, "tcp", "127.0.1.1", Some("shared"), DEADLINE).unwrap();
    let mut changed = signed(&site, "tcp", "127.0.1.7", Some("old"), DEADLINE).unwrap();
    site.reload(&config("'127.0.0.0/16'", "new"));
    assert_eq!(changed.receive(), None);
    kept.sync();
    expect(&site, "tcp", &[("127.0.1.7", Some("new"), true), ("127.0.1.7", Some("old"), false)]);
    site.reload(&listen("tcp", ""));
    expect(&site, "tcp", &[("127.0.1.7", None, true)]);
}

#[test]
fn tcp_ao_is_enforced_or_else_refused_at_the_start() {
    let config =
        listen("tcp", "protection = 'tcp-ao'\ntcp-key = { text = 'key' }\nallow = ['127.0.1.1']");
    const TCP_AO_ADD_KEY: i32 = 38;
    let error = sys::set_tcp_option(&bound("127.0.0.1"), TCP_AO_ADD_KEY, &[0; 4]).unwrap_err();
    if error.raw_os_error() == Some(libc::ENOPROTOOPT) {
        let mut site = Site::new();
        site.daemon.configure(&(config + SOURCE));
        site.daemon.spawn();
        assert_eq!(site.daemon.wait_for_exit().code(), Some(1));
        site.daemon.wait_for_log("this kernel has no TCP-AO");
    } else {
        expect(&Site::serving(&config), "tcp", &[("127.0.1.1", None, false)]);
    }
}

/// As when systemd keeps the socket through a restart.
#[test]
fn a_signed_connection_that_waits_in_a_passed_socket_is_served_and_an_unsigned_one_is_not() {
    let listener = Socket::from(TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap().as_socket().unwrap();
    let _unsigned = connect(address);
    sign(&listener, address.ip(), "shared");
    let socket = bound("127.0.0.1");
    sign(&socket, address.ip(), "shared");
    socket.connect(&address.into()).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();

    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    let listen = TCP.replace("127.0.0.1:0", &address.to_string());
    daemon.configure(&format!("{listen}{}\n{SOURCE}", shared("'127.0.0.0/8'")));
    let script = "LISTEN_PID=$$ LISTEN_FDS=1 exec $0 serve -c vrpd.toml 3<&0 </dev/null";
    daemon.set_command(&["sh", "-c", script, VRPD]);
    daemon.spawn_with(OwnedFd::from(listener).into());
    assert_eq!(Router::new(socket, 2).load(), &sample());
    daemon.wait_for_log("it connected without a signature");
}
