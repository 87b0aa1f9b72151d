//! What each process can do from inside, and what the daemon does when one of them is stuck or gone.

use std::collections::BTreeMap;
use std::fs;
use std::net::TcpListener;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::commands::{assert_says, succeed};
use crate::reload::asserting;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, SSH, TCP, VRPD};
use crate::support::export::{numbered, sample};
use crate::support::router::{Router, Update};
use crate::support::ssh::{Key, Libssh, handshake, login};
use crate::support::web::{Reply, Web};
use crate::support::{wait_for, wait_until};
use crate::upstream::source;

/// The probe for this daemon's files, and for a port that is none of its business.
fn probe_code(daemon: &Daemon, port: u16) -> String {
    format!("#define HOME {:?}\n#define PORT {port}\n{}", daemon.dir(), include_str!("probe.c"))
}

fn start_with_probe(daemon: &mut Daemon, port: u16, config: &str) {
    daemon.configure(&format!("{config}\n{SOURCE}"));
    daemon.write_export(&sample());
    let path = format!("PATH={}", daemon.dir().display());
    daemon.set_command(&["env", &path, VRPD, "serve", "--config", "vrpd.toml"]);
    daemon.preload(&probe_code(daemon, port));
    daemon.start();
    daemon.wait_for_table();
}

fn abilities(daemon: &Daemon, id: i32) -> String {
    let start = format!("probe {id} can:");
    wait_for(&start, || Some(daemon.log().split_once(&start)?.1.split_once('.')?.0.trim().into()))
}

fn probe(daemon: &Daemon, id: Pid) -> String {
    kill_process(id, Signal::USR2).unwrap();
    abilities(daemon, id.as_raw_pid())
}

#[test]
fn each_process_can_touch_only_what_its_job_needs() {
    let (web, mut daemon) = (Web::http(), Daemon::new());
    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let upper = Daemon::serving(&sample(), TCP);
    web.set("/vrps", Reply::new(503, ""));
    Key::generate(daemon.path("router"));
    daemon.write("password", "secret");
    daemon.write("local.slurm", asserting(1));
    let hash = "$5$QrYVmGyTXS5nKC.d$FfYVLDxal7bE66ZwD4P50ZBQPhAX0L0jWbku7cIbyD5";
    let config = [
        format!("slurm = ['local.slurm']\n{SSH}password = {{ hash = '{hash}' }}"),
        source("web", &web.url("/vrps")),
        source("upper", &format!("tcp://{}", upper.address("tcp"))),
    ];
    start_with_probe(&mut daemon, other.local_addr().unwrap().port(), &config.concat());
    assert_eq!(daemon.status()["confinement"], json!({"landlock": true, "seccomp": true}));
    handshake(daemon.address("ssh")).unwrap().userauth_password(Some("rpki"), Some("no")).unwrap();

    let expected = BTreeMap::from([
        ("passwords", ""),
        ("source export", ""),
        ("source upper", "connect"),
        ("source web", "connect"),
        ("the log", ""),
        ("views", "write-journal connect"),
        ("opener", "read-secrets control connect"),
    ]);
    let found = expected.keys().map(|&label| (label, probe(&daemon, daemon.worker(label))));
    let found: BTreeMap<_, _> = found.collect();
    assert_eq!(json!(found), json!(expected));
    assert_eq!(probe(&daemon, daemon.pid()), "");
    assert!(!daemon.log().contains("started a shell"));
}

#[test]
fn a_reload_is_confined_before_it_downloads() {
    let mut daemon = Daemon::new();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    start_with_probe(&mut daemon, address.port(), TCP);
    daemon.configure(&format!("slurm = ['https://{address}/']\n{TCP}{SOURCE}"));
    kill_process(daemon.pid(), Signal::HUP).unwrap();
    silent.set_nonblocking(true).unwrap();
    let _download = wait_for("the download", || silent.accept().ok());
    assert_eq!(probe(&daemon, daemon.worker("reloads")), "control connect");
}

#[cfg(feature = "rpki")]
#[test]
fn the_validator_and_rsync_are_confined() {
    let mut daemon = Daemon::new();
    let other = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = other.local_addr().unwrap().port();
    daemon.compile(&probe_code(&daemon, port), &["-o", "rsync"]);
    let key = openssl::rsa::Rsa::generate(2048).unwrap().public_key_to_der().unwrap();
    let key = openssl::base64::encode_block(&key);
    daemon.write("ta.tal", format!("rsync://127.0.0.1:1/repo/ta.cer\n\n{key}\n"));
    daemon.write("password", "secret");
    Key::generate(daemon.path("router"));
    let validator = "[[source]]\nname = 'rpki'\ntals = ['ta.tal']\nallow-local-hosts = true";
    start_with_probe(&mut daemon, port, &[SSH, validator].concat());
    assert_eq!(abilities(&daemon, 0), "");
    assert_eq!(probe(&daemon, daemon.worker("source rpki")), "write-cache connect");
}

#[test]
fn as_root_it_runs_on_without_landlock_and_says_so() {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    daemon.configure(&[TCP, SOURCE].concat());
    let strace = "strace -fD -o/dev/null -einject=landlock_create_ruleset:error=ENOSYS".split(' ');
    daemon.set_command(&strace.chain([VRPD, "serve", "-c", "vrpd.toml"]).collect::<Vec<_>>());
    daemon.start();
    daemon.wait_for_table();
    assert_eq!(daemon.router(2).load(), &sample());
    assert_eq!(daemon.status()["confinement"], json!({"landlock": false, "seccomp": true}));
    assert_says(&succeed(&daemon, "status"), "! running without Landlock");
}

#[test]
fn a_loop_that_is_stuck_starts_anew_with_its_ports_keys_and_serial() {
    let mut daemon = Daemon::new();
    let key = Key::generate(daemon.path("router"));
    start_with_probe(&mut daemon, 1, &[PROMPT_NOTIFY, TCP, SSH].concat());
    let ssh = daemon.address("ssh");
    let mut before = daemon.router(2);
    before.load();
    // It goes on with the configuration that is in force.
    daemon.write("vrpd.toml", "nonsense");
    kill_process(daemon.pid(), Signal::USR1).unwrap();
    daemon.wait_for_log("the loop was stuck for 5 s");

    assert_eq!(before.receive(), None);
    let mut after = Router::resume(Libssh::connect(ssh, &key), before.state);
    assert_eq!(after.sync(), Update::default());
    assert_eq!(daemon.publish(&numbered(0..3)), after.notified());
    daemon.configure(&[TCP, SOURCE].concat());
    succeed(&daemon, "reload");
    assert!(daemon.stop(Signal::TERM).success());
}

#[test]
fn a_stopped_process_is_not_taken_for_stuck() {
    let daemon = Daemon::serving(&sample(), TCP);
    let mut router = daemon.router(2);
    router.load();
    kill_process(daemon.pid(), Signal::STOP).unwrap();
    std::thread::sleep(std::time::Duration::from_secs(7));
    kill_process(daemon.pid(), Signal::CONT).unwrap();
    assert_eq!(router.sync(), Update::default());
}

#[test]
fn updates_go_on_after_every_child_is_killed_again_and_again() {
    let daemon = Daemon::serving(&sample(), &[PROMPT_NOTIFY, TCP].concat());
    let mut router = daemon.router(2);
    router.load();
    let has_spare = || {
        let spare = daemon.worker("launcher").as_raw_pid();
        let below = fs::read_to_string(format!("/proc/{spare}/task/{spare}/children")).unwrap();
        let is_launcher =
            |id: &str| fs::read(format!("/proc/{id}/comm")).ok() == Some(b"vrpd-launcher\n".into());
        // A launcher also has such a child for a moment, while it starts a worker.
        (0..3).all(|_| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            below.split_whitespace().any(is_launcher)
        })
    };
    for round in 1..4 {
        wait_until("a spare launcher", has_spare);
        let children = daemon.children().into_iter().filter_map(Pid::from_raw);
        children.for_each(|child| _ = kill_process(child, Signal::KILL));
        assert_eq!(daemon.publish(&numbered(0..round)), router.notified());
        router.sync();
    }
}

#[test]
fn a_log_file_that_takes_nothing_stalls_no_router_and_loses_no_line() {
    let daemon = Daemon::serving(&sample(), TCP);
    let writer = daemon.worker("the log");
    kill_process(writer, Signal::STOP).unwrap();
    (0..20).for_each(|_| assert_eq!(daemon.router(2).load(), &sample()));
    daemon.publish(&numbered(0..3));
    assert!(!daemon.log().contains(": connected"));
    kill_process(writer, Signal::KILL).unwrap();
    wait_until("the lines", || daemon.log().matches(": connected").count() == 20);
}

#[test]
fn the_confined_server_knows_the_time_zone() {
    let mut daemon = Daemon::new();
    let key = Key::generate(daemon.path("router"));
    daemon.write_export(&sample());
    daemon.configure(&[SSH, SOURCE].concat());
    daemon.set_command(&["env", "TZ=Asia/Tokyo", VRPD, "serve", "-c", "vrpd.toml"]);
    daemon.start();
    let mut date = std::process::Command::new("date");
    date.env("TZ", "Asia/Tokyo").args(["-d", "2 hours ago", "+%Y%m%d%H%M %z"]);
    let past = crate::support::run(&mut date, "coreutils");
    let past = past.strip_suffix(" +0900\n").expect("the package tzdata");
    daemon.write("router.pub", format!("expiry-time=\"{past}\" {}", key.public()));
    succeed(&daemon, "reload");
    assert!(login(daemon.address("ssh"), "rpki", &key).is_none());
}

#[cfg(feature = "rpki")]
#[test]
fn tals_may_be_a_directory_and_a_link_may_lead_out_of_a_mirror() {
    let mut daemon = Daemon::new();
    let mut anchor = crate::support::tree::Ca::new("ta", 0);
    anchor.roa("a.roa", 0, "10.0.0.0/24");
    anchor.publish(daemon.dir());
    anchor.anchor(daemon.dir());
    fs::create_dir(daemon.path("mirror")).unwrap();
    std::os::unix::fs::symlink("../rsync/rpki.example", daemon.path("mirror/rpki.example"))
        .unwrap();
    daemon.configure(&format!("{TCP}[[source]]\ntals = ['.']\nmirror = 'mirror'"));
    daemon.start();
    daemon.wait_for_table();
    assert_eq!(daemon.router(2).load().len(), 1);
    daemon.wait_for_log("the trust anchor ta gives only AS0 VRPs");
}
