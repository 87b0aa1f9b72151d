//! Host keys and authorized_keys.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;

use crate::support::daemon::{Daemon, SOURCE, SSH};
use crate::support::export::sample;
use crate::support::router::Router;
use crate::support::ssh::{Key, OpenSsh, login, serving};
use crate::support::wait_until;

const HOST_KEY_TYPES: [(&str, &str); 3] =
    [("ed25519", "ssh-ed25519"), ("ecdsa", "ecdsa-sha2-nistp256"), ("rsa", "rsa-sha2-512")];

#[track_caller]
fn assert_presents(daemon: &Daemon, client: &Key, algorithm: &str, fingerprint: &str) {
    let options = ["-v", &format!("-oHostKeyAlgorithms={algorithm}")];
    let mut router = Router::new(OpenSsh::connect(daemon.address("ssh"), client, &options), 2);
    assert_eq!(router.load(), &sample());
    let log = router.stream().log();
    assert!(log.lines().any(|line| line.contains("Server host key") && line.contains(fingerprint)));
}

fn admitting(daemon: &mut Daemon, authorized_keys: &str) {
    daemon.write("router.pub", authorized_keys);
    daemon.write_export(&sample());
    daemon.configure(&format!("{SOURCE}{SSH}"));
    daemon.start();
    daemon.wait_for_table();
}

#[test]
fn generated_host_keys_are_private_logged_and_kept() {
    let (mut daemon, client) = serving(&sample(), SSH);
    let fingerprints = HOST_KEY_TYPES.map(|(kind, _)| {
        let key = Key { path: daemon.path(&format!("state/ssh/host_{kind}_key")) };
        assert_eq!(fs::metadata(&key.path).unwrap().permissions().mode() & 0o077, 0);
        daemon.wait_for_log(&key.fingerprint());
        key.fingerprint()
    });
    daemon.restart(Signal::KILL);
    daemon.wait_for_table();
    for ((_, algorithm), fingerprint) in HOST_KEY_TYPES.iter().zip(&fingerprints) {
        assert_presents(&daemon, &client, algorithm, fingerprint);
    }
}

#[test]
fn host_keys_load_in_openssh_and_pem_form() {
    // To ssh-keygen, RFC4716 means its own form for a private key, which it always uses for
    // Ed25519.
    for form in ["RFC4716", "PEM", "PKCS8"] {
        let mut daemon = Daemon::new();
        let client = Key::generate(daemon.path("router"));
        let keys = HOST_KEY_TYPES.map(|(kind, _)| {
            let form = if kind == "ed25519" { "RFC4716" } else { form };
            Key::generate_with(daemon.path(kind), &["-t", kind, "-m", form])
        });
        daemon.write_export(&sample());
        daemon.configure(&format!("{SOURCE}{SSH}host-keys = ['ed25519', 'ecdsa', 'rsa']"));
        daemon.start();
        daemon.wait_for_table();
        for ((_, algorithm), key) in HOST_KEY_TYPES.iter().zip(&keys) {
            assert_presents(&daemon, &client, algorithm, &key.fingerprint());
        }
    }
}

#[test]
fn an_unusable_key_file_stops_the_start_and_is_named() {
    let mut daemon = Daemon::new();
    daemon.configure(&format!("{SOURCE}{SSH}"));
    daemon.spawn();
    assert_eq!(daemon.wait_for_exit().code(), Some(1));
    daemon.wait_for_log("router.pub");

    Key::generate(daemon.path("router"));
    Key::generate_with(daemon.path("encrypted_key"), &["-t", "ed25519", "-N", "passphrase"]);
    daemon.write("garbled_key", "not a key");
    for name in ["absent_key", "garbled_key", "encrypted_key"] {
        daemon.configure(&format!("{SOURCE}{SSH}host-keys = ['{name}']"));
        daemon.spawn();
        assert_eq!(daemon.wait_for_exit().code(), Some(1));
        daemon.wait_for_log(name);
    }
}

#[test]
fn routers_may_use_any_common_key_type() {
    let mut daemon = Daemon::new();
    let keys = ["ed25519", "ecdsa", "rsa"]
        .map(|kind| Key::generate_with(daemon.path(kind), &["-t", kind]));
    let lines: String = keys.iter().map(Key::public).collect();
    admitting(&mut daemon, &format!("# routers\n\n{lines}").replace('\n', "\r\n"));
    for key in &keys {
        assert_eq!(
            Router::new(OpenSsh::connect(daemon.address("ssh"), key, &[]), 2).load(),
            &sample()
        );
    }
}

#[test]
fn an_option_is_enforced_or_its_line_is_refused() {
    let cases = [
        ("", true),
        ("restrict", true),
        ("no-pty,no-port-forwarding,no-agent-forwarding,no-X11-forwarding", true),
        (r#"from="127.0.0.1""#, true),
        (r#"from="192.0.2.1,127.0.0.0/8""#, true),
        (r#"from="192.0.2.0/24""#, false),
        (r#"FROM="192.0.2.0/24""#, false),
        (r#"from="127.0.0.0/8,!127.0.0.1""#, false),
        (r#"from="!192.0.2.1""#, false),
        (r#"from="*.example.net""#, false),
        (r#"from="""#, false),
        (r#"from="192.0.2.1",from="127.0.0.1""#, false),
        (r#"expiry-time="20990101""#, true),
        (r#"expiry-time="209901011200Z""#, true),
        (r#"expiry-time="20200101""#, false),
        (r#"expiry-time="soon""#, false),
        (r#"expiry-time="20200101",expiry-time="20990101""#, false),
        (r#"restrict,from="127.0.0.1",expiry-time="20200101000000Z""#, false),
        (r#"command="true""#, false),
        ("cert-authority", false),
        ("made-up-option", false),
        ("#", false),
    ];
    let mut daemon = Daemon::new();
    let keys: Vec<_> =
        (0..cases.len()).map(|n| Key::generate(daemon.path(&format!("key{n}")))).collect();
    let lines =
        cases.iter().zip(&keys).map(|((options, _), key)| format!("{options} {}", key.public()));
    admitting(&mut daemon, &lines.collect::<String>());
    for ((options, admitted), key) in cases.iter().zip(&keys) {
        assert_eq!(
            login(daemon.address("ssh"), "rpki", key).is_some(),
            *admitted,
            "with {options}"
        );
    }
    let log = daemon.log();
    assert!(log.lines().any(|line| line.contains("router.pub") && line.contains("made-up-option")));
}

#[test]
fn a_key_expires_while_the_cache_runs() {
    let (mut daemon, key) = serving(&sample(), SSH);
    let expiry = SystemTime::now() + Duration::from_secs(10);
    let stamp = humantime::format_rfc3339_seconds(expiry).to_string().replace(['-', 'T', ':'], "");
    daemon.write("router.pub", format!("expiry-time=\"{stamp}\" {}", key.public()));
    daemon.restart(Signal::TERM);
    let admitted = || login(daemon.address("ssh"), "rpki", &key).is_some();
    assert!(admitted());
    wait_until("the expiry time", || SystemTime::now() > expiry + Duration::from_secs(1));
    assert!(!admitted());
}
