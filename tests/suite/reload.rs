//! Changing a running daemon, and stopping it.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;

use rustix::process::{Signal, kill_process};
use serde_json::Value;

use crate::commands::{assert_says, fail, succeed};
use crate::support::daemon::{Daemon, SOURCE, SSH, TCP};
use crate::support::export::{self, Table, numbered, sample, vrp};
use crate::support::router::{Router, Update};
use crate::support::ssh::{Key, Libssh, login, serving};
use crate::support::{connect, raise_descriptor_limit, wait_until};

#[track_caller]
fn reload(daemon: &mut Daemon, config: &str) -> String {
    daemon.configure(&format!("{config}\n{SOURCE}"));
    succeed(daemon, "reload")
}

fn listener(address: impl std::fmt::Display) -> String {
    format!("[[listen]]\ntransport = 'tcp'\naddress = '{address}'\n")
}

fn loaded<S: std::io::Read + std::io::Write>(stream: S) -> Router<S> {
    let mut router = Router::new(stream, 2);
    router.load();
    router
}

pub fn asserting(asn: u32) -> String {
    format!(
        r#"{{"slurmVersion": 1, "validationOutputFilters": {{"prefixFilters": [], "bgpsecFilters": []}},
        "locallyAddedAssertions": {{"prefixAssertions": [{{"asn": {asn}, "prefix": "10.0.0.0/8"}}], "bgpsecAssertions": []}}}}"#
    )
}

#[track_caller]
fn wait_for_table(daemon: &Daemon, table: &Table) {
    wait_until("the new table", || daemon.router(2).load() == table);
}

#[test]
fn a_thousand_routers_stay_through_twenty_reloads_and_only_the_revoked_go() {
    raise_descriptor_limit();
    // A Notify may come before the end of a connection.
    let is_closed = |next: &mut dyn FnMut() -> bool| (0..3).any(|_| next());
    let (mut daemon, key) = serving(&sample(), &format!("{TCP}{SSH}"));
    let (tcp, ssh) = (daemon.address("tcp"), daemon.address("ssh"));
    let mut plain: Vec<_> = (0..900).map(|_| loaded(connect(tcp))).collect();
    let mut secure: Vec<_> = (0..100).map(|_| loaded(Libssh::connect(ssh, &key))).collect();
    let ids =
        |daemon: &Daemon| daemon.sessions().iter().map(|row| row["id"].clone()).collect::<Vec<_>>();
    let (lasting, own_key) = (ids(&daemon), key.public());
    assert_eq!(lasting.len(), 1000);

    let mut check = |daemon: &Daemon, table: &Table| {
        wait_for_table(daemon, table);
        assert!(daemon.status()["views"][0]["routers"].as_u64().unwrap() >= 1000);
        assert_eq!(daemon.request("GET", "/metrics").0, 200);
        assert_eq!(daemon.get("/rpki.json")["metadata"]["serial"], daemon.serial().unwrap());
        for router in &mut plain {
            router.sync();
            assert_eq!(&router.state.table, table);
        }
        for router in &mut secure {
            router.sync();
            assert_eq!(&router.state.table, table);
        }
    };
    for round in 0..10 {
        let guest_key = Key::generate(daemon.path(&format!("guest{round}")));
        daemon.write("router.pub", format!("{own_key}{}", guest_key.public()));
        daemon.write(&format!("{round}.slurm"), asserting(65000 + round));
        reload(
            &mut daemon,
            &format!("slurm = ['{round}.slurm']\n{TCP}{SSH}{}", listener("127.0.0.2:0")),
        );
        check(&daemon, &(&sample() | &Table::from([vrp("10.0.0.0/8", 8, 65000 + round)])));
        let extra = daemon.addresses("tcp")[1];
        let (mut by_port, mut by_key) =
            (loaded(connect(extra)), loaded(Libssh::connect(ssh, &guest_key)));

        daemon.write("router.pub", &own_key);
        assert_says(&reload(&mut daemon, &format!("{TCP}{SSH}")), "disconnected 2 sessions");
        assert!(
            is_closed(&mut || by_port.receive().is_none())
                && is_closed(&mut || by_key.receive().is_none())
        );
        assert!(login(ssh, "rpki", &guest_key).is_none() && TcpStream::connect(extra).is_err());
        check(&daemon, &sample());
        wait_until("only the first thousand to remain", || ids(&daemon) == lasting);
    }
}

#[test]
fn sighup_changes_timers_and_the_log_level() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let mut router = loaded(daemon.connect());
    assert!(!daemon.log().contains("DEBUG"));
    daemon.configure(&format!(
        "[log]\nlevel = 'debug'\n[rtr]\nrefresh = '5m'\nretry = '1m'\n{TCP}{SOURCE}"
    ));
    kill_process(daemon.pid(), Signal::HUP).unwrap();
    daemon.wait_for_log("reloaded");
    assert_eq!(router.sync(), Update::default());
    assert_eq!(router.state.timers, Some([300, 60, 7200]));
    daemon.wait_for_log("DEBUG");
}

#[test]
fn a_reload_that_fails_changes_nothing() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let (mut router, listeners) = (loaded(daemon.connect()), daemon.status()["listeners"].take());
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap();
    daemon.write("bad.slurm", "{\"slurmVersion\": 1,");
    for (config, cause) in [
        (format!("slrum = []\n{TCP}"), "slrum".into()),
        (format!("slurm = ['bad.slurm']\n{TCP}"), "bad.slurm".into()),
        (format!("user = 'nobody'\n{TCP}"), "restart".into()),
        (format!("{TCP}{SSH}"), "router.pub".into()),
        (
            format!("{}{}", listener("127.0.0.2:0"), listener(taken)),
            format!("cannot listen on {taken}"),
        ),
        (
            format!("{}{}", listener(daemon.address("tcp")), listener(taken)),
            format!("cannot listen on {taken}"),
        ),
        (format!("[status]\nhttp = '{taken}'\n{TCP}"), format!("cannot listen on {taken}")),
    ] {
        daemon.configure(&format!("{config}{SOURCE}[rtr]\nrefresh = '5m'\n"));
        let said = fail(&daemon, "reload");
        assert_says(&said, &cause);
        assert_says(&said, "nothing was changed");
        assert_says(
            daemon.log().lines().rfind(|line| line.contains("reload failed")).unwrap(),
            &cause,
        );
        assert_says(&succeed(&daemon, "status"), "! the last reload failed");
        assert_eq!(daemon.status()["listeners"], listeners);
        assert_eq!(router.sync(), Update::default());
        assert_eq!(loaded(daemon.connect()).state.timers, Some([3600, 600, 7200]));
    }
    reload(&mut daemon, TCP);
    assert_eq!(daemon.status()["last_reload"]["error"], Value::Null);
}

#[test]
fn sources_and_views_come_and_go() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let mut router = loaded(daemon.connect());
    daemon.write("more.json", export::json(&numbered(0..3)));
    let more = "[[source]]\nname = 'more'\nfrom = 'more.json'\n[[view]]\nname = 'few'\nsources = ['more']\n";
    reload(&mut daemon, &format!("{TCP}{TCP}view = 'few'\n{more}"));
    wait_for_table(&daemon, &(&sample() | &numbered(0..3)));
    assert_eq!(router.sync().announced.len(), 3);
    let mut other = loaded(connect(daemon.addresses("tcp")[1]));
    assert_eq!(other.state.table, numbered(0..3));

    reload(&mut daemon, &format!("{TCP}{TCP}"));
    assert_eq!(other.receive(), None);
    daemon.wait_for_log("its view is now default");
    wait_for_table(&daemon, &sample());
    assert_eq!(router.sync().withdrawn.len(), 3);
}

#[test]
fn a_lower_session_limit_refuses_only_newcomers() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let mut routers = [(); 3].map(|()| loaded(daemon.connect()));
    reload(&mut daemon, &format!("[limits]\nsessions = 2\n{TCP}"));
    assert_eq!(daemon.router(2).receive(), None);
    routers.iter_mut().for_each(|router| assert_eq!(router.sync(), Update::default()));
    reload(&mut daemon, TCP);
    assert_eq!(daemon.router(2).load(), &sample());
}

#[test]
fn a_lower_max_version_ends_only_the_sessions_above_it() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let (mut new, mut old) = (loaded(daemon.connect()), daemon.router(1));
    old.load();
    assert_says(
        &reload(&mut daemon, &format!("{TCP}max-version = 1\n")),
        "disconnected 1 session,",
    );
    assert_eq!(new.receive(), None);
    assert_eq!(old.sync(), Update::default());
}

#[test]
fn a_listener_moves_to_another_address_on_its_port() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    let here = daemon.address("tcp");
    let there = SocketAddr::from(([127, 0, 0, 2], here.port()));
    let mut router = loaded(connect(here));
    reload(&mut daemon, &listener(here));
    router.sync();
    for (from, to) in [(here, there), (there, here)] {
        assert_says(
            &reload(&mut daemon, &listener(to)),
            &format!("no longer listening on tcp://{from}"),
        );
        assert_eq!(router.receive(), None);
        assert!(TcpStream::connect(from).is_err());
        router = loaded(connect(to));
    }

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    daemon.configure(&format!(
        "{}{}{SOURCE}",
        listener(there),
        listener(taken.local_addr().unwrap())
    ));
    fail(&daemon, "reload");
    router.sync();
    assert_eq!(loaded(connect(here)).state.table, sample());
    assert!(TcpStream::connect(there).is_err());
}

#[test]
fn sigterm_leaves_no_worker_and_no_socket() {
    let mut daemon = Daemon::serving(&sample(), TCP);
    succeed(&daemon, "reload");
    daemon.get("/rpki.json");
    let workers: Vec<_> =
        daemon.children().iter().map(|pid| Path::new("/proc").join(pid.to_string())).collect();
    assert!(workers.len() >= 2, "{workers:?}");
    assert!(daemon.stop(Signal::TERM).success());
    assert!(workers.iter().all(|dir| !dir.exists()), "{workers:?}");
    assert!(!daemon.path("state/status.sock").exists());
}

#[test]
fn a_slip_in_the_path_of_an_unnamed_source_does_not_drop_its_records() {
    let mut daemon = Daemon::new();
    let config = |path: &str| format!("{TCP}{SOURCE}[[source]]\nfrom = '{path}'\n");
    daemon.write_export(&numbered(0..2));
    daemon.write("more.json", export::json(&numbered(2..9)));
    daemon.configure(&config("more.json"));
    daemon.start();
    daemon.wait_for_table();
    daemon.configure(&config("moor.json"));
    assert_says(&fail(&daemon, "reload"), "moor.json: No such file");
    assert_eq!(daemon.router(2).load(), &numbered(0..9));
    daemon.write("moor.json", export::json(&numbered(2..5)));
    succeed(&daemon, "reload");
    wait_for_table(&daemon, &numbered(0..5));
}
