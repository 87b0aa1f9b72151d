//! Running under a service manager, and the files that get installed.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{self, UnixDatagram};
use std::process::Command;

use rustix::process::{Signal, geteuid, kill_process};

use crate::support::daemon::{Daemon, SOURCE, TCP, VRPD};
use crate::support::export::sample;
use crate::support::router::Router;
use crate::support::{DEADLINE, connect, run};

const SERVE: [&str; 4] = [VRPD, "serve", "--config", "vrpd.toml"];
const NOBODY: u32 = 65_534;

/// Ready to start, through the command `wrapper`.
fn prepared(config: &str, wrapper: &[&str]) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    daemon.configure(&format!("{config}\n{SOURCE}"));
    daemon.set_command(&[wrapper, &SERVE].concat());
    daemon
}

/// A fixed port, on a loopback address that no other test has.
fn own_address(port: u16) -> SocketAddr {
    (Ipv4Addr::new(127, fastrand::u8(4..), fastrand::u8(..), fastrand::u8(1..255)), port).into()
}

fn tcp(address: SocketAddr) -> String {
    format!("[[listen]]\ntransport = 'tcp'\naddress = '{address}'\n")
}

fn receive(manager: &UnixDatagram) -> String {
    let mut buffer = [0; 4096];
    manager.set_read_timeout(Some(DEADLINE)).unwrap();
    let len = manager.recv(&mut buffer).expect("a notification");
    String::from_utf8_lossy(&buffer[..len]).trim_end().to_owned()
}

#[test]
fn the_manager_hears_of_start_reloads_and_stop() {
    let mut daemon = prepared(TCP, &[]);
    let socket = format!("NOTIFY_SOCKET={}", daemon.path("notify").display());
    daemon.set_command(&[&["env", &socket], &SERVE[..]].concat());
    let manager = UnixDatagram::bind(daemon.path("notify")).unwrap();
    daemon.spawn();
    assert_eq!(receive(&manager), "READY=1");
    daemon.connect();
    for outcome in ["reloaded", "reload failed"] {
        kill_process(daemon.pid(), Signal::HUP).unwrap();
        assert!(receive(&manager).starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert_eq!(receive(&manager), "READY=1");
        daemon.wait_for_log(outcome);
        daemon.write("vrpd.toml", "broken");
    }
    assert!(daemon.stop(Signal::TERM).success());
    assert_eq!(receive(&manager), "STOPPING=1");
}

#[test]
fn the_watchdog_is_fed_and_a_deaf_manager_stalls_nothing() {
    let name = format!("vrpd-test-{}", fastrand::u64(..));
    let manager =
        UnixDatagram::bind_addr(&net::SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let script = format!("NOTIFY_SOCKET=@{name} WATCHDOG_USEC=30000 WATCHDOG_PID=$$ exec \"$@\"");
    let mut daemon = prepared(TCP, &["sh", "-c", &script, "sh"]);
    daemon.start();
    assert_eq!(receive(&manager), "READY=1");
    (0..5).for_each(|_| assert_eq!(receive(&manager), "WATCHDOG=1"));
    daemon.wait_for_log("cannot notify systemd");
    daemon.wait_for_table();
    assert_eq!(daemon.router(2).load(), &sample());
}

#[test]
fn activated_sockets_are_matched_by_address() {
    run(Command::new("systemd-socket-activate").arg("--version"), "systemd");
    let [rtr, http, spare] =
        [(); 3].map(|()| TcpListener::bind(own_address(0)).unwrap().local_addr().unwrap());
    let flags = [spare, http, rtr].map(|address| format!("--listen={address}"));
    let config = format!("[status]\nhttp = '{http}'\n{}", tcp(rtr));
    let mut daemon =
        prepared(&config, &["systemd-socket-activate", &flags[0], &flags[1], &flags[2]]);
    daemon.spawn();
    daemon.wait_for_log(&format!("Listening on {rtr}"));
    let mut first = Router::new(connect(rtr), 2);
    daemon.wait_for_log(&format!("listening on tcp://{rtr}"));
    daemon.wait_for_log(&format!("a socket for {spare}, which is the address of no listener"));
    daemon.wait_for_table();
    assert_eq!(first.load(), &sample());
    run(
        Command::new("curl").args(["-fsS", "--noproxy", "*", &format!("http://{http}/healthz")]),
        "curl",
    );

    // A passed socket outlasts a reload that leaves it out.
    for address in [spare, rtr] {
        daemon.configure(&format!("{}{SOURCE}", tcp(address)));
        assert_eq!(daemon.request("POST", "/reload").0, 200);
        assert_eq!(Router::new(connect(address), 2).load(), &sample());
    }
}

#[test]
fn only_the_journal_gets_priorities() {
    for (file, is_journal) in [("log", true), ("vrpd.toml", false)] {
        let script = format!("JOURNAL_STREAM=$(stat -c %d:%i {file}) exec \"$@\"");
        let mut daemon = prepared(TCP, &["sh", "-c", &script, "sh"]);
        daemon.start();
        daemon.write("vrpd.toml", "broken");
        kill_process(daemon.pid(), Signal::HUP).unwrap();
        daemon.wait_for_log("reload failed");
        let log = daemon.log();
        for start in ["<6>listening on", "<3>reload failed"] {
            assert_eq!(log.lines().any(|line| line.starts_with(start)), is_journal, "{log}");
        }
    }
}

fn prepared_for_nobody(config: &str) -> Daemon {
    assert!(geteuid().is_root(), "this test needs root; contrib/test skips it for other users");
    let daemon = prepared(&format!("user = 'nobody'\n{config}"), &[]);
    fs::set_permissions(daemon.dir(), fs::Permissions::from_mode(0o755)).unwrap();
    daemon
}

#[test]
fn as_root_it_binds_a_low_port_and_becomes_the_user() {
    let address = own_address(323);
    let mut daemon = prepared_for_nobody(&tcp(address));
    daemon.start();
    daemon.wait_for_table();
    let process =
        fs::read_to_string(format!("/proc/{}/status", daemon.pid().as_raw_nonzero())).unwrap();
    let ids = format!("\t{NOBODY}").repeat(4);
    for line in [
        format!("Uid:{ids}"),
        format!("Gid:{ids}"),
        format!("Groups:\t{NOBODY}"),
        format!("CapPrm:\t{:016}", 0),
    ] {
        assert!(process.lines().any(|actual| actual.trim_end() == line), "no {line} in {process}");
    }
    assert_eq!(fs::metadata(daemon.path("state/tables")).unwrap().uid(), NOBODY);
    assert_eq!(daemon.request("POST", "/reload").0, 200);
    assert_eq!(Router::new(connect(address), 2).load(), &sample());
}

#[test]
fn as_root_it_gives_away_no_directory_of_others() {
    let mut daemon = prepared_for_nobody(&format!("[status]\nsocket = 'srv/status.sock'\n{TCP}"));
    fs::create_dir(daemon.path("srv")).unwrap();
    daemon.spawn();
    assert!(!daemon.wait_for_exit().success());
    daemon.wait_for_log("cannot make the status socket");
    assert_eq!(fs::metadata(daemon.path("srv")).unwrap().uid(), 0);

    let mut daemon = prepared_for_nobody(TCP);
    fs::create_dir_all(daemon.path("state/views")).unwrap();
    daemon.spawn();
    assert!(!daemon.wait_for_exit().success());
    daemon.wait_for_log("belongs to another user; run: chown -R nobody:");
}

#[test]
fn an_unknown_user_is_named() {
    let mut daemon = prepared(&format!("user = 'no-such-user'\n{TCP}"), &[]);
    daemon.spawn();
    assert_eq!(daemon.wait_for_exit().code(), Some(1));
    daemon.wait_for_log("there is no user \"no-such-user\"");
}

#[test]
fn the_units_pass_systemd_analyze() {
    let place = Daemon::new();
    place.write(
        "vrpd.service",
        include_str!("../../contrib/systemd/vrpd.service").replace("/usr/bin/vrpd", VRPD),
    );
    place.write("vrpd.socket", include_str!("../../contrib/systemd/vrpd.socket"));
    let service = place.path("vrpd.service");
    let analyze = || Command::new("systemd-analyze");
    // A threshold of 20 is an exposure of 2.0 out of 10.
    run(analyze().args(["security", "--offline=true", "--threshold=20"]).arg(&service), "systemd");
    // An unknown key or bad value is only a warning.
    let verdict = analyze()
        .args(["verify", "--man=no"])
        .arg(service)
        .arg(place.path("vrpd.socket"))
        .output()
        .unwrap();
    let warnings = String::from_utf8_lossy(&verdict.stderr);
    assert!(verdict.status.success() && !warnings.contains("vrpd."), "{warnings}");
}

#[test]
fn the_sample_configurations_serve() {
    let shipped = include_str!("../../contrib/vrpd.toml");
    let settings =
        shipped.lines().filter(|line| !line.starts_with("# ") && !line.starts_with("#user"));
    let uncommented: String =
        settings.map(|line| format!("{}\n", line.trim_start_matches('#'))).collect();
    let manifest = include_str!("../../contrib/container/kubernetes.yaml");
    let embedded = manifest.split_once("vrpd.toml: |").unwrap().1.split("---").next().unwrap();
    for text in [shipped, &uncommented, embedded] {
        // Only what points outside the test's directory is changed.
        let localise = |line: &str| match line.trim().split_once(" = ") {
            Some(("state-dir", _)) => String::new(),
            Some(("from", _)) => "from = 'export.json'\n".into(),
            Some((key @ ("address" | "http"), value)) => {
                value.trim_matches('"').parse::<SocketAddr>().unwrap();
                format!("{key} = '127.0.0.1:0'\n")
            }
            _ => format!("{line}\n"),
        };
        let mut daemon = Daemon::new();
        daemon.write_export(&sample());
        daemon.write(
            "local.slurm",
            r#"{"slurmVersion": 1,
            "validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": []},
            "locallyAddedAssertions": {"prefixAssertions": [], "bgpsecAssertions": []}}"#,
        );
        let keygen = ["-q", "-t", "ed25519", "-N", "", "-f"];
        run(Command::new("ssh-keygen").args(keygen).arg(daemon.path("routers")), "openssh-client");
        daemon.configure(&text.lines().map(localise).collect::<String>());
        daemon.start();
        daemon.wait_for_table();
        assert_eq!(daemon.router(2).load(), &sample());
    }
}

#[test]
fn manual_pages_and_completions_cover_the_visible_commands() {
    let place = Daemon::new();
    run(Command::new(VRPD).arg("manual").arg(place.path("man/man1")), "vrpd");
    let page = |name: &str| fs::read_to_string(place.path(&format!("man/man1/{name}.1")));
    assert!(page("vrpd").unwrap().contains(r"vrpd\-serve(1)"));
    assert!(page("vrpd-serve").unwrap().contains(r"\-\-authorized\-keys"));
    assert!(page("vrpd-worker").is_err());
    for shell in ["bash", "zsh", "fish"] {
        let script = run(Command::new(VRPD).args(["completions", shell]), "vrpd");
        assert!(script.contains("authorized-keys") && !script.contains("worker"), "{script}");
        place.write(shell, script);
    }
    let press_tab = ". ./bash; COMP_WORDS=(vrpd serve --auth); COMP_CWORD=2; _vrpd vrpd --auth serve; echo $COMPREPLY";
    let offer = run(Command::new("bash").args(["-c", press_tab]).current_dir(place.dir()), "bash");
    assert_eq!(offer, "--authorized-keys\n");
}
