//! One vrpd following another.

use std::fs;

use super::{following, served, source, start, wait_for_error, wait_to_serve};
use crate::peers::Cache;
use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, SSH, TCP};
use crate::support::export::{aspa, numbered, sample};
use crate::support::ssh::{self, Key};

/// A full load, and an update that replaces an ASPA, on one connection.
fn follows(upper: &Daemon, lower: &Daemon) {
    wait_to_serve(lower, &sample());
    let mut next = &sample() | &numbered(0..5000);
    next.remove(&aspa(64496, &[64500, 64501]));
    next.insert(aspa(64496, &[64502]));
    upper.publish(&next);
    wait_to_serve(lower, &next);
    assert!(
        upper.sessions().iter().any(|session| session["full_loads"] == 1 && session["behind"] == 0)
    );
}

fn is_refused(sources: &str, cause: &str) {
    let lower = following(sources);
    wait_for_error(&lower, cause);
    assert_eq!(served(&lower), None);
}

#[test]
fn tcp() {
    let upper = Daemon::serving(&sample(), &[PROMPT_NOTIFY, TCP].concat());
    follows(&upper, &following(&source("upper", &format!("tcp://{}", upper.address("tcp")))));
}

#[test]
fn tls_checks_both_certificates() {
    let (mut upper, authority) = (Daemon::new(), Authority::new("ours"));
    let (server, client) = (authority.issue("cache.example"), authority.issue("127.0.0.1"));
    upper.write("server.pem", server.cert + &server.key);
    upper.write("client.pem", client.cert);
    upper.write("client.key", client.key);
    upper.write("ca.pem", authority.pem());
    upper.write("other.pem", Authority::new("other").pem());
    upper.write_export(&sample());
    let listen = TCP.replace("tcp", "tls") + "certificate = 'server.pem'\nclient-ca = 'ca.pem'\n";
    upper.configure(&[PROMPT_NOTIFY, &listen, SOURCE].concat());
    upper.start();
    let config = |name: &str, ca: &str| {
        let [ca, cert, key] = [ca, "client.pem", "client.key"].map(|file| upper.path(file));
        source("upper", &format!("tls://{}", upper.address("tls")))
            + &format!(
                "server-name = '{name}'\nca-file = {ca:?}\nclient-cert = {cert:?}\nclient-key = \
                 {key:?}\n"
            )
    };
    is_refused(&config("other.example", "ca.pem"), "certificate");
    is_refused(&config("cache.example", "other.pem"), "certificate");
    follows(&upper, &following(&config("cache.example", "ca.pem")));
}

fn ssh_source(upper: &Daemon, keys: &str) -> String {
    source("upper", &format!("ssh://rpki@{}", upper.address("ssh"))) + keys
}

fn host_key(upper: &Daemon, kind: &str) -> Key {
    Key { path: upper.path(&format!("state/ssh/host_{kind}_key")) }
}

#[test]
fn ssh_with_a_key_and_a_pinned_fingerprint() {
    let (upper, key) = ssh::serving(&sample(), &[PROMPT_NOTIFY, SSH].concat());
    let keys = format!(
        "ssh-key = {:?}\nhost-keys = ['{}']\n",
        key.path,
        host_key(&upper, "ecdsa").fingerprint()
    );
    follows(&upper, &following(&ssh_source(&upper, &keys)));
}

#[test]
fn ssh_with_known_hosts() {
    let (upper, key) = ssh::serving(&sample(), &[PROMPT_NOTIFY, SSH].concat());
    let Cache::Ssh { key, known_hosts, .. } = Cache::ssh(&upper, &key) else { unreachable!() };
    follows(
        &upper,
        &following(&ssh_source(
            &upper,
            &format!("ssh-key = {key:?}\nknown-hosts = {known_hosts:?}\n"),
        )),
    );
}

#[test]
fn ssh_with_a_password_that_is_wrong_at_first() {
    let (mut upper, mut lower) = (Daemon::new(), Daemon::new());
    Key::generate(upper.path("router"));
    upper.write("password", "open sesame\n");
    upper.write_export(&sample());
    upper.configure(&[PROMPT_NOTIFY, SSH, "password = { file = 'password' }\n", SOURCE].concat());
    upper.start();
    lower.write("password", "open barley\n");
    let keys = format!(
        "password-file = 'password'\nhost-keys = [{:?}]\n",
        host_key(&upper, "ed25519").public().trim()
    );
    start(&mut lower, &ssh_source(&upper, &keys));
    wait_for_error(&lower, "refused the SSH login");
    lower.write("password", fs::read(upper.path("password")).unwrap());
    follows(&upper, &lower);
    assert!(!lower.log().contains("barley"));
}

#[test]
fn ssh_refuses_another_host_key() {
    let (upper, key) = ssh::serving(&sample(), SSH);
    let address = upper.address("ssh");
    upper.write("known_hosts", format!("[{}]:{} {}", address.ip(), address.port(), key.public()));
    let shown = host_key(&upper, "ed25519").fingerprint();
    for trust in [
        format!("host-keys = ['{}']", key.fingerprint()),
        format!("known-hosts = {:?}", upper.path("known_hosts")),
    ] {
        is_refused(&ssh_source(&upper, &format!("ssh-key = {:?}\n{trust}\n", key.path)), &shown);
    }
}

#[test]
fn tcp_md5_needs_the_right_key() {
    let protection =
        "protection = 'tcp-md5'\ntcp-key = { text = 'right' }\nallow = ['127.0.0.1']\n";
    let upper = Daemon::serving(&sample(), &format!("{TCP}{protection}"));
    let mut lower = Daemon::new();
    lower.write("md5.key", "wrong\n");
    let from = source("upper", &format!("tcp://{}", upper.address("tcp")));
    start(&mut lower, &format!("{from}tcp-key = {{ file = 'md5.key' }}\ntimeout = '1s'\n"));
    wait_for_error(&lower, "another tcp-key");
    lower.write("md5.key", "right\n");
    wait_to_serve(&lower, &sample());
}

#[test]
fn ssh_refuses_a_revoked_host_key_whatever_else_names_it() {
    let (upper, key) = ssh::serving(&sample(), SSH);
    let Cache::Ssh { key, known_hosts, .. } = Cache::ssh(&upper, &key) else { unreachable!() };
    let own = host_key(&upper, "ed25519");
    let listed = fs::read_to_string(&known_hosts).unwrap();
    upper.write("known_hosts", format!("{listed}@revoked * {}", own.public()));
    let keys = format!("ssh-key = {key:?}\nknown-hosts = {known_hosts:?}\n");
    for pin in [String::new(), format!("host-keys = ['{}']", own.fingerprint())] {
        is_refused(&ssh_source(&upper, &(keys.clone() + &pin)), "is revoked in known-hosts");
    }
}
