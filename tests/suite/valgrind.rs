//! The libssh wrapper under valgrind's memcheck.

use std::io::{Read, Write};
use std::process::Command;

use libssh_rs::AuthStatus;
use rustix::process::Signal;

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, SSH, VRPD};
use crate::support::export::numbered;
use crate::support::router::{Query, Router};
use crate::support::ssh::{Key, Libssh, OpenSsh, handshake, login};
use crate::support::{connect, run, wait_until};

const MEMCHECK: [&str; 5] = [
    "valgrind",
    "--leak-check=full",
    "--errors-for-leak-kinds=definite,indirect",
    "--error-exitcode=99",
    "--child-silent-after-fork=yes",
];

#[test]
fn ssh_sessions_touch_no_bad_memory_and_leak_none() {
    run(Command::new("valgrind").arg("--version"), "valgrind");
    let mut daemon = Daemon::new();
    let [key, stranger, _host] =
        ["router", "stranger", "host"].map(|name| Key::generate(daemon.path(name)));
    let table = numbered(0..20_000);
    daemon.write_export(&table);
    daemon.write("password", "right");
    daemon.configure(&format!(
        "{PROMPT_NOTIFY}{SSH}host-keys = ['host']\npassword = {{ user = 'rpki', file = \
         'password' }}\n{SOURCE}"
    ));
    daemon.set_command(&[&MEMCHECK[..], &[VRPD, "serve", "--config", "vrpd.toml"]].concat());
    daemon.start();
    daemon.wait_for_table();
    let address = daemon.address("ssh");

    // Logins that fail, or stop at each stage.
    drop(connect(address));
    for bytes in
        [&b"SSH-2.0-x\r\n"[..], b"SSH-2.0-x\r\n\0\0\0\x0c\x04\x14rubbish...", b"\x01\x02\0\0"]
    {
        let mut socket = connect(address);
        socket.read_exact(&mut [0; 8]).unwrap();
        socket.write_all(bytes).unwrap();
    }
    assert!(OpenSsh::connect(address, &key, &["-c", "3des-cbc"]).read_exact(&mut [0]).is_err());
    drop(handshake(address).unwrap());
    assert!(login(address, "rpki", &stranger).is_none());
    let channel = login(address, "rpki", &key).unwrap().new_channel().unwrap();
    channel.open_session().unwrap();
    assert!(channel.request_shell().is_err());
    drop(channel);

    let session = handshake(address).unwrap();
    for (password, status) in [("wrong", AuthStatus::Denied), ("right", AuthStatus::Success)] {
        assert!(session.userauth_password(Some("rpki"), Some(password)).unwrap() == status);
    }
    let mut staying = Router::new(Libssh::open(&session), 2);
    assert!(session.new_channel().unwrap().open_session().is_err());
    assert!(staying.load() == &table);

    for cipher in ["aes128-gcm@openssh.com", "chacha20-poly1305@openssh.com", "aes256-ctr"] {
        let options = ["-v", "-oRekeyLimit=64K", "-c", cipher];
        let mut router = Router::new(OpenSsh::connect(address, &key, &options), 2);
        assert!(router.load() == &table);
        wait_until("a rekey", || {
            router.stream().log().matches("SSH2_MSG_NEWKEYS received").count() > 1
        });
        // The client is killed in the middle of this response.
        router.ask(Query::Reset);
        router.receive().unwrap();
    }

    // Sessions outlive the host key that they began with.
    daemon.write("host", std::fs::read(&stranger.path).unwrap());
    assert_eq!(daemon.request("POST", "/reload").0, 200);
    let table = numbered(1..20_001);
    assert_eq!(daemon.publish(&table), staying.notified());
    staying.sync();
    assert!(staying.state.table == table);

    // The end finds sessions idle, in a response and before login.
    let mut busy = Router::new(OpenSsh::connect(address, &key, &[]), 2);
    busy.ask(Query::Reset);
    busy.receive().unwrap();
    let _unknown = handshake(address).unwrap();
    let status = daemon.stop(Signal::TERM);
    let log = daemon.log();
    log.lines().filter(|line| line.starts_with("==")).for_each(|line| println!("{line}"));
    assert!(status.success() && log.contains("ERROR SUMMARY: 0 errors"), "{status}");
}
