//! No edit and no surroundings disable the daemon.

use std::fs::{self, File};
use std::io::Read;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;
use std::time::{Duration, SystemTime};

use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use crate::commands::{assert_says, succeed};
use crate::reload::asserting;
use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, SSH, TCP, VRPD};
use crate::support::export::{self, numbered, sample, vrp};
use crate::support::router::{Answer, Query, Router};
use crate::support::ssh::Key;
use crate::support::{connect, raise_descriptor_limit, run, wait_for, wait_until};
use crate::upstream::source;

/// Ports below those that the system hands out, in a network namespace or not.
const PORTS: [u16; 3] = [18_431, 18_432, 18_433];

/// Wildcard listeners let in only loopback.
fn random_config(random: &mut fastrand::Rng) -> String {
    let mut pick = |choices: &[&str]| choices[random.usize(..choices.len())].to_owned();
    let mut config = pick(&["", "slurm = ['local.slurm']\n"]);
    config += &pick(&["", "[limits]\nsessions = 50\n", "[limits]\nsessions = 3000\n"]);
    let http = pick(&["", "127.0.0.1:18433", "[::1]:18433", "127.0.0.1:18432"]);
    config += &format!("[status]\ngroup-access = {}\n", pick(&["true", "false"]));
    config += &if http.is_empty() { String::new() } else { format!("http = '{http}'\n") };
    config += &pick(&[SOURCE, &source("export", "other.json"), &source("renamed", "export.json")]);
    config += &pick(&["", &(source("extra", "extra.json") + "supplement = true\n")]);
    for port in PORTS[..2].iter().filter(|port| !http.ends_with(&port.to_string())) {
        let hosts =
            pick(&["0.0.0.0", "[::]", "0.0.0.0 [::]", "127.0.0.1 [::]", "127.0.0.1", "[::1]"]);
        for host in hosts.split(' ') {
            config += &pick(&[TCP, TCP, SSH]).replace("127.0.0.1:0", &format!("{host}:{port}"));
            config += &pick(&["allow = ['127.0.0.1', '::1']\n", "allow = ['::1']\n"]);
            config += &pick(&["", "max-version = 1\n"]);
        }
    }
    config
}

/// All that can be seen from outside, apart from serials and times.
fn behaviour(daemon: &Daemon) -> Value {
    let status = daemon.status();
    let answer = |address: SocketAddr| {
        let listeners = status["listeners"].as_array().unwrap().iter();
        let mut on_port = listeners.filter(|own| {
            own["address"].as_str().unwrap().ends_with(&format!(":{}", address.port()))
        });
        let Ok(mut socket) = TcpStream::connect(address) else { return "nothing".into() };
        if on_port.next().is_none() {
            return "status".into();
        }
        // An SSH listener speaks first, and one that does not allow the address closes.
        socket.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
        daemon.status();
        match socket.read(&mut [0; 4]) {
            Ok(len) => format!("{len} bytes"),
            Err(_) => {
                let mut router = Router::new(connect(address), 1);
                let is_data = matches!(router.query(Query::Reset), Answer::Data(_));
                format!("{is_data} {:?}", router.state.table)
            }
        }
    };
    let hosts = ["127.0.0.1", "::1"].map(|host| host.parse::<IpAddr>().unwrap());
    let answers = PORTS.map(|port| hosts.map(|host| answer((host, port).into())));
    let mode = fs::metadata(daemon.path("state/status.sock")).unwrap().permissions();
    let view = &status["views"][0];
    json!([
        answers,
        format!("{mode:?}"),
        status["listeners"],
        status["http"],
        status["max_sessions"],
        view["sources_in_use"]
    ])
}

#[test]
fn a_reload_gives_what_a_fresh_start_does() {
    let mut daemon = Daemon::new();
    Key::generate(daemon.path("router"));
    daemon.write_export(&numbered(0..2));
    daemon.write("other.json", export::json(&numbered(1..3)));
    daemon.write("extra.json", export::json(&numbered([9])));
    daemon.write("local.slurm", asserting(7));
    let mut random = fastrand::Rng::with_seed(1);
    daemon.configure(&random_config(&mut random));
    daemon.start();
    for _ in 0..25 {
        let config = random_config(&mut random);
        daemon.configure(&config);
        succeed(&daemon, "reload");
        let reloaded = behaviour(&daemon);
        daemon.stop(Signal::TERM);
        fs::remove_dir_all(daemon.path("state/tables")).unwrap();
        daemon.start();
        succeed(&daemon, "refresh");
        assert_eq!(reloaded, behaviour(&daemon), "{config}");
    }
}

#[test]
fn a_limit_below_the_sessions_that_are_connected_stops_nothing_else() {
    raise_descriptor_limit();
    let mut daemon = Daemon::serving(&sample(), &[PROMPT_NOTIFY, TCP].concat());
    let address = daemon.address("tcp");
    let mut routers: Vec<_> = (0..1200).map(|_| Router::new(connect(address), 2)).collect();
    routers.iter_mut().for_each(|router| _ = router.load());
    daemon.configure(&format!("[limits]\nsessions = 10\n{PROMPT_NOTIFY}{TCP}{SOURCE}"));
    succeed(&daemon, "reload");
    assert_eq!(daemon.publish(&numbered(0..3)), routers[0].notified());
    assert_eq!(daemon.status()["sessions"], 1200);
}

#[test]
fn an_address_that_the_host_lacks_is_a_warning() {
    let absent =
        ["192.0.2.1:0", "[2001:db8::1]:0"].map(|address| TCP.replace("127.0.0.1:0", address));
    let daemon = Daemon::serving(&sample(), &[TCP, &absent.concat()].concat());
    assert_eq!(daemon.addresses("tcp").len(), 3);
    assert_says(&daemon.log(), "this host lacks the address 192.0.2.1");
    assert_eq!(daemon.router(2).load(), &sample());
}

#[test]
fn as_root_it_serves_from_a_state_directory_that_takes_nothing() {
    for (port, fault) in (18_441..).zip(["mount -o remount,ro state", "touch $(seq -f state/%g 9)"])
    {
        let mut daemon = Daemon::new();
        Key::generate(daemon.path("router"));
        daemon.write_export(&sample());
        let listener = TCP.replace(":0", &format!(":{port}"));
        daemon.configure(&[&listener, SSH, SOURCE].concat());
        let script = format!(
            "mkdir state; mount -t tmpfs -o nr_inodes=9 none state; {fault}; exec $0 serve -c vrpd.toml"
        );
        daemon.set_command(&["unshare", "-m", "sh", "-c", &script, VRPD]);
        daemon.spawn();
        daemon.wait_for_log("serving serial");
        let mut router = Router::new(connect(([127, 0, 0, 1], port).into()), 2);
        assert_eq!(router.load(), &sample());
        kill_process(daemon.pid(), Signal::HUP).unwrap();
        daemon.wait_for_log("reloaded");
        for warning in
            ["cannot make the status socket", "cannot store the host key", "cannot write"]
        {
            assert_says(&daemon.log(), warning);
        }
        assert_eq!(daemon.log().matches("host key ssh-ed25519").count(), 1, "it has changed");
    }
}

#[test]
fn as_root_it_reaps_orphans_as_process_one() {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    daemon.configure(&[TCP, SOURCE].concat());
    let unshare = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"];
    daemon.set_command(&[&unshare[..], &[VRPD, "serve", "-c", "vrpd.toml"]].concat());
    daemon.start();
    daemon.wait_for_table();
    let server = daemon.children()[0].to_string();
    let children = || fs::read_to_string(format!("/proc/{server}/task/{server}/children")).unwrap();
    let before = children();
    run(
        Command::new("nsenter").args(["-t", &server, "-p", "sh", "-c", "sleep 0.2 &"]),
        "util-linux",
    );
    wait_until("the orphan to be reaped", || children() == before);
}

/// Where leases tell nothing, as on NFS, inotify alone must tell a write from a new date.
#[test]
fn a_csv_file_is_read_without_leases_and_after_a_touch() {
    let mut daemon = Daemon::new();
    daemon.configure(&format!("{TCP}{}", source("csv", "vrps.csv")));
    let refusing = "#include <errno.h>\n#include <sys/syscall.h>\n#include <unistd.h>
        int fcntl(int fd, int command, long value) {
            if (command != 1024) return syscall(SYS_fcntl, fd, command, value);
            errno = EAGAIN; return -1;
        }";
    daemon.preload(refusing);
    daemon.write("vrps.csv", "AS1,192.0.2.0/24,24\n");
    daemon.start();
    let first = daemon.wait_for_table();
    let file = File::open(daemon.path("vrps.csv")).unwrap();
    fs::write(daemon.path("vrps.csv"), "AS2,192.0.2.0/24,24\n").unwrap();
    file.set_modified(SystemTime::now()).unwrap();
    wait_for("the next serial", || daemon.serial().filter(|&serial| serial != first));
    assert_eq!(daemon.router(2).load(), &[vrp("192.0.2.0/24", 24, 2)].into());
}

#[test]
fn a_connection_that_sends_nothing_is_no_failed_login_however_it_ends() {
    let mut daemon = Daemon::new();
    Key::generate(daemon.path("router"));
    let own = Authority::new("ours").issue("cache.example");
    daemon.write("server.pem", own.cert + &own.key);
    daemon.write_export(&sample());
    let tls = TCP.replace("tcp", "tls") + "certificate = 'server.pem'\n";
    daemon.configure(&["[limits]\nlogin-timeout = '1s'\n", TCP, SSH, &tls, SOURCE].concat());
    daemon.start();
    let mut waiting = Vec::new();
    for address in ["tcp", "ssh", "tls"].map(|transport| daemon.address(transport)) {
        let [closed, reset, silent] = [(); 3].map(|()| connect(address));
        socket2::SockRef::from(&reset).set_linger(Some(Duration::ZERO)).unwrap();
        daemon.status();
        drop((closed, reset));
        waiting.push(silent);
    }
    wait_until("all to be gone", || daemon.status()["sessions"] == 0);
    assert!(!daemon.log().contains("login failed"), "{}", daemon.log());
}

#[test]
fn the_advice_for_a_client_that_fails_on_aspas_cures_it() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let dump = |daemon: &Daemon| {
        let mut rtrdump = Command::new("timeout");
        rtrdump.args(["10", "rtrdump", "-file", "dump.json", "-connect"]);
        rtrdump.arg(daemon.address("tcp").to_string()).current_dir(daemon.dir()).output().unwrap();
        fs::read_to_string(daemon.path("dump.json")).is_ok_and(|dump| dump.contains("192.0.2.0"))
    };
    assert!(!dump(&daemon), "this rtrdump takes ASPAs");
    let advice = wait_for("advice", || {
        Some(
            daemon
                .log()
                .split_once("layout, set ")?
                .1
                .split_once(" on its")?
                .0
                .replace(" and ", "\n"),
        )
    });
    daemon.configure(&format!("{TCP}{advice}\n{SOURCE}"));
    succeed(&daemon, "reload");
    assert!(dump(&daemon));
}

#[test]
fn a_reload_moves_the_status_socket_over_a_dead_one() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    drop(UnixListener::bind(daemon.path("moved.sock")).unwrap());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = TCP.replace("127.0.0.1:0", &taken.local_addr().unwrap().to_string());
    daemon.configure(&format!("[status]\nsocket = 'moved.sock'\n{busy}{SOURCE}"));
    assert_eq!(daemon.request("POST", "/reload").0, 400);
    wait_until("the new socket to go", || !daemon.path("moved.sock").exists());
    daemon.configure(&format!("[status]\nsocket = 'moved.sock'\n{TCP}{SOURCE}"));
    assert_eq!(daemon.request("POST", "/reload").0, 200);
    wait_until("the old socket to go", || !daemon.path("state/status.sock").exists());
    UnixStream::connect(daemon.path("moved.sock")).unwrap();
}

#[test]
fn a_reload_makes_a_deleted_status_socket_again() {
    let daemon = Daemon::serving(&sample(), TCP);
    fs::remove_dir_all(daemon.path("state")).unwrap();
    kill_process(daemon.pid(), Signal::HUP).unwrap();
    daemon.wait_for_log("reloaded");
    daemon.publish(&numbered(0..3));
    wait_until("a new journal", || daemon.path("state/tables/journal").exists());
}
