//! Every way in which a router may log in.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use libssh_rs::{AuthStatus, SshOption};

use crate::peers::bird::Bird;
use crate::peers::{Cache, Peer, rtrclient};
use crate::support::daemon::{Daemon, SOURCE, SSH, VRPD};
use crate::support::export::{sample, visible};
use crate::support::router::Router;
use crate::support::ssh::{Key, Libssh, OpenSsh, handshake, serving};
use crate::support::{connect, run};

fn serving_rsa(settings: &str) -> (Daemon, Key) {
    let mut daemon = Daemon::new();
    let key = Key::generate_with(daemon.path("router"), &["-t", "rsa", "-b", "2048"]);
    daemon.write_export(&sample());
    daemon.write("password", "right");
    daemon.configure(&format!("{SSH}{settings}\n{SOURCE}"));
    daemon.start();
    daemon.wait_for_table();
    (daemon, key)
}

/// Leads to `to` with a round trip of 10 ms.
fn slow_path(to: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let carry = |mut from: TcpStream, mut to: TcpStream| {
        let mut buffer = [0; 64 << 10];
        while from.peek(&mut [0]).is_ok_and(|len| len > 0) {
            thread::sleep(Duration::from_millis(5));
            let _ = from.read(&mut buffer).and_then(|len| to.write_all(&buffer[..len]));
        }
        let _ = to.shutdown(Shutdown::Write);
    };
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            near.set_nodelay(true).unwrap();
            let far = connect(to);
            let [near_copy, far_copy] = [&near, &far].map(|end| end.try_clone().unwrap());
            thread::spawn(move || carry(near, far));
            thread::spawn(move || carry(far_copy, near_copy));
        }
    });
    address
}

#[test]
fn rsa_keys_of_rtrlib_bird_and_vrpd_work_every_time() {
    let (daemon, key) = serving_rsa("");
    let direct = daemon.address("ssh");
    let Cache::Ssh { key, known_hosts, .. } = Cache::ssh(&daemon, &key) else { unreachable!() };
    let lines = std::fs::read_to_string(&known_hosts).unwrap();
    for address in [direct, slow_path(direct)] {
        let port = |address: SocketAddr| format!("]:{} ", address.port());
        daemon.write("known_hosts", lines.replace(&port(direct), &port(address)));
        let cache = Cache::Ssh { address, key: key.clone(), known_hosts: known_hosts.clone() };
        for _ in 0..20 {
            assert_eq!(rtrclient::export(&cache), visible(&sample(), 0));
            Bird::connect(&cache).wait_for_table(&sample());
            let mut dump = std::process::Command::new(VRPD);
            dump.args(["dump", &format!("ssh://{address}"), "--ssh-key"]).arg(&key);
            assert!(run(dump.arg("--known-hosts").arg(&known_hosts), "vrpd").contains("192.0.2.0"));
        }
    }
    assert!(!daemon.log().contains("login failed"), "{}", daemon.log());
}

#[test]
fn what_needs_legacy_algorithms_is_told_so_and_works_with_them() {
    let (modern, modern_key) = serving_rsa("");
    let (legacy, legacy_key) = serving_rsa("legacy-algorithms = true");
    for (count, exchange) in (1..).zip(["sha256", "sha1"]) {
        let option = format!("-oKexAlgorithms=diffie-hellman-group-exchange-{exchange}");
        let _refused = OpenSsh::connect(modern.address("ssh"), &modern_key, &[&option]);
        crate::support::wait_until("the advice", || {
            modern.log().matches("legacy-algorithms = true would let it in").count() == count
        });
        let client = OpenSsh::connect(legacy.address("ssh"), &legacy_key, &["-vv", &option]);
        let mut router = Router::new(client, 2);
        assert_eq!(router.load(), &sample());
        assert!(router.stream().log().contains("/2048"), "the group is not the small one");
    }
    super::extremes::run_case(&modern, "sha1-signature");
    modern.wait_for_log("signs with ssh-rsa, which needs legacy-algorithms = true");
}

#[test]
fn a_password_may_be_given_at_a_prompt() {
    let (daemon, _) = serving_rsa("password = { user = 'rpki', file = 'password' }");
    let session = handshake(daemon.address("ssh")).unwrap();
    session.set_option(SshOption::User(Some("rpki".into()))).unwrap();
    for (password, status) in [("wrong", AuthStatus::Denied), ("right", AuthStatus::Success)] {
        assert!(session.userauth_keyboard_interactive(None, None).unwrap() == AuthStatus::Info);
        assert!(!session.userauth_keyboard_interactive_info().unwrap().prompts[0].echo);
        session.userauth_keyboard_interactive_set_answers(&[password.into()]).unwrap();
        assert!(session.userauth_keyboard_interactive(None, None).unwrap() == status);
    }
    assert_eq!(Router::new(Libssh::open(&session), 2).load(), &sample());

    let (without, _) = serving(&sample(), SSH);
    let session = handshake(without.address("ssh")).unwrap();
    assert!(
        session.userauth_keyboard_interactive(Some("rpki"), None).unwrap() == AuthStatus::Denied
    );
}
