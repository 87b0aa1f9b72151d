use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::thread;

use libssh_rs::{AuthStatus, Session};

use super::client::{Via, dial, enter, handshake};
use super::{PASSWORD, Site, listen};
use crate::commands::fail;
use crate::peers::process::Process;
use crate::support::daemon::SOURCE;
use crate::support::export::{sample, visible};
use crate::support::{pdu, wait_for, wait_until};

const HOME: &str = "127.0.0.1";
const RIGHT: Via = Via::Password("rpki", PASSWORD);
/// `PASSWORD`, as OpenSSL and libxcrypt hash it.
const SHA_256: &str = "$5$QrYVmGyTXS5nKC.d$FfYVLDxal7bE66ZwD4P50ZBQPhAX0L0jWbku7cIbyD5";
const SHA_512: &str = "$6$gyKYqh3uDlY5lNPm$A2VCXeqaHQ9Vs254YItwqeKC7nXBy6yw2k1yzQSMDEAPAD0r7PciY.qwNg9QuS4hMXXkoQMzUPLXVk5aJW9Dh.";
const BCRYPT: &str = "$2b$05$abcdefghijklmnopqrstuuHNbAKRhpaujgo33bRWs.NLUTJO3lOy2";

fn with(password: &str) -> String {
    listen("ssh", &format!("password = {{ user = 'rpki', {password} }}"))
}

#[test]
fn every_form_takes_only_its_password_and_shows_it_nowhere() {
    let hashes = [SHA_256, SHA_512, BCRYPT].map(|hash| format!("hash = '{hash}'"));
    for form in hashes.iter().map(String::as_str).chain(["file = 'password'"]) {
        let site = Site::serving(&format!("[log]\nlevel = 'debug'\n{}", with(form)));
        // The second round meets a password that is remembered.
        let _routers = [(); 2].map(|()| {
            assert!(site.enter(HOME, Via::Password("rpki", "wrong horse")).is_none(), "{form}");
            assert!(site.enter(HOME, Via::Password(PASSWORD, PASSWORD)).is_none(), "{form}");
            site.enter(HOME, RIGHT).expect(form)
        });
        let routes =
            ["/status", "/sessions", "/metrics"].map(|route| site.daemon.request("GET", route).1);
        let shown = routes.concat() + &site.daemon.log();
        assert!(shown.contains("as rpki with a password"));
        for secret in ["horse", SHA_256, SHA_512, BCRYPT] {
            assert!(!shown.contains(secret), "{secret} is shown");
        }
    }
}

#[test]
fn a_password_in_the_wrong_place_is_refused_without_being_quoted() {
    let mut site = Site::serving(&with("file = 'password'"));
    for line in [
        "{ hash = 'correct horse' }",
        "'correct horse'",
        "{ text = 'correct horse' }",
        "correct horse",
    ] {
        site.daemon.configure(&(listen("ssh", &format!("password = {line}")) + SOURCE));
        let said =
            fail(&site.daemon, "reload") + &site.daemon.log() + &site.daemon.status().to_string();
        assert!(!said.contains("horse"), "{said}");
    }
}

#[test]
fn a_connection_has_three_tries() {
    let site = Site::serving(&with("file = 'password'"));
    let offer =
        |session: &Session, password| session.userauth_password(Some("rpki"), Some(password)).ok();
    let after_wrong = |count| {
        let session = handshake(dial(HOME, site.address("ssh"))).unwrap();
        (0..count).for_each(|_| assert!(offer(&session, "wrong") == Some(AuthStatus::Denied)));
        session
    };
    assert!(offer(&after_wrong(2), PASSWORD) == Some(AuthStatus::Success));
    let spent = after_wrong(3);
    // A blocking libssh would sit out its timeout after the disconnection.
    spent.set_blocking(false);
    assert!(offer(&spent, PASSWORD) != Some(AuthStatus::Success));
    site.daemon.wait_for_log("too many passwords");
    wait_until("the connections to end", || site.daemon.sessions().is_empty());
}

#[test]
fn a_slow_hash_holds_up_no_other_router() {
    let endless = BCRYPT.replace("$05$", "$30$");
    let slow =
        format!("[[router]]\nname = 'slow'\npassword = {{ user = 'slow', hash = '{endless}' }}\n");
    let mut site = Site::serving(&format!(
        "[limits]\nlogin-timeout = '5m'\n{}{slow}",
        with("file = 'password'")
    ));
    let mut router = site.enter(HOME, site.via("ssh")).unwrap();
    let waiting = handshake(dial(HOME, site.address("ssh"))).unwrap();
    waiting.userauth_none(Some("slow")).unwrap();
    waiting.set_blocking(false);
    let is_pending =
        || matches!(waiting.userauth_password(Some("slow"), Some("x")), Ok(AuthStatus::Again));
    assert!(is_pending());

    router.sync();
    assert!(site.enter(HOME, RIGHT).is_some());
    assert!(site.enter(HOME, site.via("ssh")).is_some());
    assert!(is_pending());
    assert!(site.daemon.stop(rustix::process::Signal::TERM).success());
}

#[test]
fn many_routers_behind_one_address_all_get_in() {
    let site = Site::serving(&with(&format!("hash = '{SHA_512}'")));
    let address = site.address("ssh");
    // At the pace of wrong passwords, they would outlast the login-timeout.
    thread::scope(|scope| {
        for _ in 0..150 {
            scope.spawn(|| {
                assert_eq!(enter(dial(HOME, address), RIGHT).unwrap().state.table, sample())
            });
        }
    });
}

#[test]
fn a_reload_ends_sessions_only_if_their_password_has_changed() {
    let config = with(&format!("hash = '{BCRYPT}'"));
    let mut site = Site::serving(&config);
    let mut router = site.enter(HOME, RIGHT).unwrap();
    site.reload(&config);
    router.sync();
    site.daemon.write("password", "new");
    site.reload(&with("file = 'password'"));
    assert_eq!(router.receive(), None);
    assert!(site.enter(HOME, RIGHT).is_none());
    assert!(site.enter(HOME, Via::Password("rpki", "new")).is_some());
}

#[test]
fn openssh_logs_in_with_a_password() {
    let site = Site::serving(&with(&format!("hash = '{SHA_512}'")));
    for (password, is_right) in [(PASSWORD, true), ("wrong", false)] {
        let mut process = Process::new("openssh-client");
        process.write("ask", &format!("#!/bin/sh\necho '{password}'\n"));
        fs::set_permissions(process.path("ask"), Permissions::from_mode(0o700)).unwrap();
        fs::write(process.path("query"), pdu::reset_query(2)).unwrap();
        let mut ssh = process.command("ssh");
        ssh.env("SSH_ASKPASS", process.path("ask")).env("SSH_ASKPASS_REQUIRE", "force");
        ssh.args([
            "-F/dev/null",
            "-oPreferredAuthentications=password",
            "-oStrictHostKeyChecking=no",
        ]);
        ssh.args(["-oUserKnownHostsFile=/dev/null", "-p", &site.address("ssh").port().to_string()]);
        ssh.args(["-s", "rpki@127.0.0.1", "rpki-rtr"])
            .stdin(fs::File::open(process.path("query")).unwrap());
        process.spawn(&mut ssh);
        assert_eq!(wait_for("ssh to end", || process.succeeded()), is_right);
        let mut output = fs::File::open(process.path("stdout")).unwrap();
        let pdus = std::iter::from_fn(|| pdu::read(&mut output)).count();
        assert_eq!(pdus, if is_right { sample().len() + 2 } else { 0 });
    }
}

#[test]
fn rtrclient_logs_in_with_a_password() {
    let site = Site::serving(&with(&format!("hash = '{BCRYPT}'")));
    let port = site.address("ssh").port().to_string();
    let mut process = Process::new("rtr-tools");
    let mut command = process.command("rtrclient");
    // It takes its last argument for a password if no such file exists.
    command.args(["-e", "-t", "csv", "-o", "table.csv", "ssh", HOME, &port, "rpki", PASSWORD]);
    process.spawn(&mut command);
    wait_until("rtrclient's export", || process.succeeded() == Some(true));
    let csv = fs::read_to_string(process.path("table.csv")).unwrap();
    assert_eq!(csv.lines().filter(|row| row.contains(',')).count(), visible(&sample(), 0).len());
    site.daemon.wait_for_log("as rpki with a password");
}
