//! The same command lines under StayRTR and vrpd, with StayRTR's own clients.
//!
//! StayRTR's defaults are public addresses, so every command here overrides them.

use std::collections::BTreeSet;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::symlink;
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::process::{Signal, kill_process};
use serde_json::{Value, json};

use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, VRPD};
use crate::support::export::{self, numbered, sample};
use crate::support::router::Router;
use crate::support::ssh::Key;
use crate::support::web::{Reply, Web};
use crate::support::{connect, pdu, run, wait_for, wait_until};

/// It lacks three arrays and has an unknown member.
const SLURM: &str = r#"{ "slurmVersion": 1, "note": "ours",
    "validationOutputFilters": { "prefixFilters": [{ "asn": 64497 }] },
    "locallyAddedAssertions": { "prefixAssertions": [{ "asn": 64511, "prefix": "192.0.2.128/25" }] } }"#;
const COMMON: &str = "-cache export.json -protocol 1 -bind @:8282 -metrics.addr @:9847";

/// A cache on a loopback address of its own, since StayRTR does not tell which port 0 became.
struct Cache {
    daemon: Daemon,
    host: String,
}

impl Cache {
    fn new() -> Cache {
        static NEXT: AtomicU8 = AtomicU8::new(1);
        let [.., high, low] = std::process::id().to_be_bytes();
        let host = format!("127.{}.{low}.{}", high | 1, NEXT.fetch_add(1, Ordering::Relaxed));
        let daemon = Daemon::new();
        daemon.write_export(&(&sample() | &numbered(0..1000)));
        daemon.write("slurm.json", SLURM);
        let identity = Authority::new("test").issue("localhost");
        daemon.write("tls.pem", identity.cert);
        daemon.write("tls.key", identity.key);
        Key::generate_with(daemon.path("private.pem"), &["-t", "ecdsa", "-m", "PEM"]);
        for name in ["router", "stranger"] {
            Key::generate(daemon.path(name));
        }
        symlink(VRPD, daemon.path("stayrtr")).unwrap();
        Cache { daemon, host }
    }

    /// In `line`, `@` stands for the cache's address.
    fn start(&mut self, program: &str, line: &str) {
        let state = format!("STATE_DIRECTORY={}", self.daemon.path("state").display());
        let line = format!("env {state} {program} {line}").replace('@', &self.host);
        self.daemon.set_command(&line.split_whitespace().collect::<Vec<_>>());
        self.daemon.spawn();
        wait_until("a table", || self.dump("-connect @:8282").is_some());
    }

    fn command(&self, program: &str, line: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(line.replace('@', &self.host).split_whitespace())
            .current_dir(self.daemon.dir());
        command
    }

    /// The VRPs and router keys that rtrdump gets, if any.
    fn dump(&self, line: &str) -> Option<BTreeSet<String>> {
        let mut rtrdump = self.command("timeout", &format!("10 rtrdump -file= {line}"));
        let dump: Value = serde_json::from_slice(&rtrdump.output().unwrap().stdout).ok()?;
        let records =
            ["roas", "bgpsec_keys"].into_iter().filter_map(|list| dump[list].as_array()).flatten();
        Some(records.map(Value::to_string).collect::<BTreeSet<_>>())
            .filter(|records| !records.is_empty())
    }

    fn get(&self, port: u16, route: &str) -> Option<String> {
        let output =
            self.command("curl", &format!("-sf --noproxy * http://@:{port}{route}")).output();
        let output = output.expect("the package curl");
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    fn wait_for_port(&self, port: u16) {
        wait_until("a listener", || TcpStream::connect((self.host.as_str(), port)).is_ok());
    }
}

/// StayRTR, and vrpd under its name.
fn pair(variables: &str, line: &str) -> [Cache; 2] {
    run(Command::new("stayrtr").arg("-version"), "stayrtr");
    ["stayrtr", "./stayrtr"].map(|program| {
        let mut cache = Cache::new();
        cache.start(&format!("{variables} {program}"), &format!("{COMMON} {line}"));
        cache
    })
}

#[test]
fn the_same_command_lines_give_the_same_tables() {
    const KEY: &str = "-type ssh -ssh.method key -ssh.auth.key router";
    const STRANGER: &str = "-type ssh -ssh.method key -ssh.auth.key stranger";
    const PASSWORD: &str = "-type ssh -ssh.method password -ssh.auth.password sesame";
    const WRONG: &str = "-type ssh -ssh.method password -ssh.auth.password barley";
    const OTHER_USER: &str =
        "-type ssh -ssh.method password -ssh.auth.password sesame -ssh.auth.user x";
    const NONE: &str = "-type ssh";
    // The flags, the clients that are served, and those that are not.
    let cases: [(&str, &[&str], &[&str]); 6] = [
        (
            "--tls.bind=@:8283 -tls.cert tls.pem -tls.key tls.key",
            &["-type tls -tls.validate=false"],
            &[],
        ),
        (
            "-ssh.bind @:8283 -ssh.method.key -ssh.auth.key.file router.pub",
            &[KEY],
            &[STRANGER, PASSWORD, NONE],
        ),
        ("-ssh.bind @:8283 -ssh.method.password", &[PASSWORD], &[WRONG, OTHER_USER, KEY, NONE]),
        ("-ssh.bind @:8283 -ssh.method.password -ssh.auth.password barley", &[WRONG], &[PASSWORD]),
        (
            "-ssh.bind @:8283 -ssh.method.key -ssh.auth.key.bypass -ssh.method.password",
            &[STRANGER, PASSWORD],
            &[WRONG, NONE],
        ),
        ("-ssh.bind @:8283", &[NONE], &[]),
    ];
    for (line, served, refused) in cases {
        let caches = pair("STAYRTR_SSH_PASSWORD=sesame", &format!("-slurm slurm.json {line}"));
        let table = caches[0].dump("-connect @:8282");
        assert_eq!(table.as_ref().map(BTreeSet::len), Some(1006));
        for (cache, name) in caches.iter().zip(["StayRTR", "vrpd"]) {
            cache.wait_for_port(8283);
            assert!(cache.dump("-connect @:8282") == table, "{name} {line}");
            for client in served.iter().chain(refused) {
                let expected = table.clone().filter(|_| served.contains(client));
                assert!(
                    cache.dump(&format!("-connect @:8283 {client}")) == expected,
                    "{name} {line}: {client}"
                );
            }
        }
    }
}

#[test]
fn dashboards_see_the_same_series() {
    let [theirs, ours] = pair("", "-metrics.path /m -export.path=").map(|cache| {
        let address = format!("{}:8282", cache.host).parse().unwrap();
        let mut router = Router::new(connect(address), 1);
        router.send(&pdu::reset_query(1));
        assert!(router.receive().is_some());
        let one_client = format!("rtr_clients{{bind=\"{address}\"}} 1\n");
        let text = wait_for("one client", || {
            cache.get(9847, "/m").filter(|text| text.contains(&one_client))
        });
        for route in ["/metrics", "/rpki.json", "/api/update"] {
            assert_eq!(cache.get(9847, route), None, "{route}");
        }
        text.replace(&cache.host, "@")
    });
    assert!(theirs.contains("\nrpki_vrps{"));
    for line in theirs.lines().filter(|line| line.starts_with("rpki_") || line.starts_with("rtr_"))
    {
        let is_count = line.starts_with("rpki_vrps") || line.starts_with("rtr_clients");
        let wanted = if is_count {
            format!("\n{line}\n")
        } else {
            format!("\n{} ", line.rsplit_once(' ').unwrap().0)
        };
        assert!(ours.contains(&wanted), "{line} is not in\n{ours}");
    }
}

#[test]
fn stayrtr_and_rtrmon_read_the_export() {
    let mut cache = Cache::new();
    cache.start(&format!("{VRPD} stayrtr"), COMMON);
    let url = format!("http://{}:9847/rpki.json", cache.host);
    let mut downstream = Cache::new();
    downstream.start("no_proxy=* stayrtr", &format!("{COMMON} -cache {url}"));
    assert!(downstream.dump("-connect @:8282") == cache.dump("-connect @:8282"));

    let (mut rtrmon, host) = (Daemon::new(), &cache.host);
    let line =
        format!("rtrmon -addr {host}:9866 -primary.host tcp://{host}:8282 -secondary.host {url}");
    rtrmon.set_command(&line.split(' ').collect::<Vec<_>>());
    rtrmon.spawn();
    wait_until("rtrmon to find both sides equal", || {
        let diff: Value =
            cache.get(9866, "/diff.json").map_or(Value::Null, |text| text.parse().unwrap());
        ["primary", "secondary"].iter().all(|side| {
            diff[format!("metadata-{side}")]["count"].as_u64() >= Some(1005)
                && diff[format!("only-{side}")].as_array().is_none_or(Vec::is_empty)
        })
    });
}

#[test]
fn sighup_and_the_update_route_fetch_again() {
    let (web, mut cache) = (Web::http(), Cache::new());
    let publish = |count| web.set("/export", Reply::ok(export::json(&numbered(0..count))));
    publish(10);
    cache.start("./stayrtr", &format!("{COMMON} -cache {} -update.endpoint", web.url("/export")));
    let wait_for_count = |count| {
        wait_until("the new table", || {
            cache.dump("-connect @:8282").is_some_and(|table| table.len() == count)
        })
    };
    publish(11);
    kill_process(cache.daemon.pid(), Signal::HUP).unwrap();
    wait_for_count(11);
    publish(12);
    assert_eq!(
        cache.get(9847, "/api/update").unwrap().parse::<Value>().unwrap()["status"],
        "success"
    );
    wait_for_count(12);

    let mut router = Router::new(connect(format!("{}:8282", cache.host).parse().unwrap()), 1);
    router.load();
    let clients = format!("{}\n", json!([router.stream().local_addr().unwrap()]));
    wait_until("the one client", || cache.get(9847, "/clients").as_ref() == Some(&clients));
}

#[test]
fn without_a_home_each_instance_keeps_its_own_state() {
    let temporary = tempfile::tempdir().unwrap();
    let program =
        format!("STATE_DIRECTORY=/dev/null/x TMPDIR={} ./stayrtr", temporary.path().display());
    let mut caches = [Cache::new(), Cache::new()];
    caches.iter_mut().for_each(|cache| cache.start(&program, COMMON));
    let serial = |cache: &Cache| {
        cache
            .get(9847, "/metrics")?
            .lines()
            .find(|line| line.starts_with("rtr_serial"))
            .map(String::from)
    };
    let before = serial(&caches[0]).unwrap();
    assert!(caches[0].daemon.stop(Signal::TERM).success());
    caches[0].start(&program, COMMON);
    assert_eq!(serial(&caches[0]), Some(before));
    assert_eq!(fs::read_dir(temporary.path()).unwrap().count(), 2);
}

#[test]
fn exit_codes_are_the_same() {
    let cache = Cache::new();
    let _taken = TcpListener::bind((cache.host.as_str(), 8283)).unwrap();
    for (line, code) in [
        ("-h", 0),
        ("-version", 0),
        ("-nonsense", 2),
        ("-checktime false", 2),
        ("-bind=", 1),
        ("-bind @:8283", 1),
    ] {
        for program in ["stayrtr", "./stayrtr", &format!("{VRPD} stayrtr")] {
            let mut command = cache.command("timeout", &format!("60 {program} {COMMON} {line}"));
            let output =
                command.env("STATE_DIRECTORY", cache.daemon.path("state")).output().unwrap();
            assert_eq!(output.status.code(), Some(code), "{program} {line}");
        }
    }
}

#[test]
fn the_printed_configuration_serves_the_same() {
    let mut cache = Cache::new();
    let line = format!(
        "{COMMON} -slurm slurm.json -ssh.bind @:8283 -ssh.method.password -state-dir state"
    );
    let mut print = cache.command(VRPD, &format!("stayrtr {line} --print-config"));
    let config = run(print.env("STAYRTR_SSH_PASSWORD", "sesame"), "vrpd");
    assert!(!config.contains("sesame"));
    cache.daemon.write("vrpd.toml", config);
    run(&mut cache.command(VRPD, "check --config vrpd.toml"), "vrpd");
    cache.start(VRPD, "serve --config vrpd.toml");
    let table =
        cache.dump("-connect @:8283 -type ssh -ssh.method password -ssh.auth.password sesame");
    assert_eq!(table.map(|table| table.len()), Some(1006));
}
