//! `/metrics`, and the alerts and dashboard that are built on it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::process::{Child, Command};

use base64::prelude::{BASE64_STANDARD, Engine};
use rcgen::PublicKeyData;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, SOURCE, SSH, TCP};
use crate::support::export::{self, Table, numbered, sample};
use crate::support::ssh::{Key, login, serving};
use crate::support::{run, wait_for, wait_until};

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/contrib/monitoring");
const ALERTS: &str = include_str!("../../contrib/monitoring/alerts.yml");
const PER_ROUTER: &str = "[status]\nper-router-metrics = true\n";

fn scrape(daemon: &Daemon) -> String {
    let (code, text) = daemon.request("GET", "/metrics");
    assert_eq!(code, 200, "{text}");
    text
}

/// Also checks that no series repeats and that each stands under its own family's heading.
fn samples(text: &str) -> BTreeMap<&str, f64> {
    let (mut samples, mut family) = (BTreeMap::new(), None);
    for line in text.split_terminator('\n').filter(|line| !line.starts_with("# HELP ")) {
        if let Some(heading) = line.strip_prefix("# TYPE ") {
            family = heading.split(' ').next();
            continue;
        }
        let (series, value) = line.rsplit_once(' ').unwrap();
        assert_eq!(series.split('{').next(), family);
        assert_eq!(samples.insert(series, value.parse().unwrap()), None, "{series} repeats");
    }
    samples
}

/// Waits for a scrape that has all these lines.
#[track_caller]
fn expect(daemon: &Daemon, lines: &[&str]) {
    wait_until(&format!("{lines:#?}"), || {
        let text = scrape(daemon);
        lines.iter().all(|wanted| text.lines().any(|line| line == *wanted))
    });
}

fn lint(daemon: &Daemon) -> String {
    let text = scrape(daemon);
    daemon.write("scrape", &text);
    let input = File::open(daemon.path("scrape")).unwrap();
    run(Command::new("promtool").args(["check", "metrics"]).stdin(input), "prometheus");
    text
}

#[test]
fn promtool_accepts_hostile_names_with_and_without_data() {
    // TOML and the text format escape these characters alike.
    let name = r#""a\"} 1\nforged{b=\\n é""#;
    let mut daemon = Daemon::new();
    daemon.configure(&format!(
        "{PER_ROUTER}{TCP}view = {name}\n[[view]]\nname = {name}\n[[source]]\nname = \
         {name}\nfrom = 'export.json'\n"
    ));
    daemon.start();
    assert_eq!(
        samples(&lint(&daemon))[&*format!("vrpd_source_state{{source={name},state=\"no-data\"}}")],
        1.0
    );
    daemon.publish(&sample());
    let mut router = daemon.router(2);
    router.load();
    let text = lint(&daemon);
    assert_eq!(samples(&text)[&*format!("vrpd_view_routers{{view={name}}}")], 1.0);
    assert!(text.contains("\nvrpd_router_serial{") && !text.contains("\nforged"));
}

#[test]
fn counters_start_at_zero_and_follow_routers() {
    let (daemon, _) = serving(&numbered(0..4), &format!("{TCP}{SSH}"));
    let before = scrape(&daemon);
    let mut router = daemon.router(1);
    router.load();
    assert!(
        login(daemon.address("ssh"), "rpki", &Key::generate(daemon.path("stranger"))).is_none()
    );
    let counted = [
        r#"vrpd_connections_total{transport="tcp"} 1"#,
        r#"vrpd_failed_logins_total{transport="ssh"} 1"#,
        r#"vrpd_received_pdus_total{kind="reset-query"} 1"#,
        r#"vrpd_sent_messages_total{kind="full"} 1"#,
        // Cache Response, three IPv4 prefixes, one IPv6 prefix, End of Data.
        &format!(r#"vrpd_sent_bytes_total{{transport="tcp"}} {}"#, 8 + 3 * 20 + 32 + 24),
    ];
    expect(&daemon, &counted);
    for line in counted {
        assert_eq!(samples(&before)[line.split(' ').next().unwrap()], 0.0, "{line}");
    }

    let serial = daemon.publish(&sample());
    expect(
        &daemon,
        &[
            &format!(r#"vrpd_view_serial{{view="default"}} {serial}"#),
            r#"vrpd_view_routers_behind{view="default"} 1"#,
            r#"vrpd_view_records{view="default",kind="ipv4"} 3"#,
            r#"vrpd_view_records{view="default",kind="ipv6"} 2"#,
            r#"vrpd_source_records{source="export",kind="aspa"} 1"#,
        ],
    );
    router.sync();
    expect(
        &daemon,
        &[
            r#"vrpd_view_routers_behind{view="default"} 0"#,
            r#"vrpd_sent_messages_total{kind="delta"} 1"#,
        ],
    );
    let after = scrape(&daemon);
    assert!(samples(&before).keys().eq(samples(&after).keys()), "the set of series changed");
}

#[test]
fn bad_input_shows() {
    let mut daemon = Daemon::new();
    let slurm = json!({
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": [{"asn": 64496}, {"asn": 0}], "bgpsecFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": [{"asn": 1, "prefix": "10.0.0.0/8"}], "bgpsecAssertions": []},
    });
    daemon.write("local.slurm", slurm.to_string());
    daemon.write_export(&sample());
    daemon.configure(&format!("slurm = ['local.slurm']\n{TCP}{SOURCE}"));
    daemon.start();
    expect(
        &daemon,
        &[
            r#"vrpd_view_slurm_rules{view="default",kind="filter"} 2"#,
            r#"vrpd_view_slurm_hits{view="default",kind="filter"} 3"#,
            r#"vrpd_view_slurm_hits{view="default",kind="assertion"} 1"#,
        ],
    );
    for (file, content, series) in [
        ("local.slurm", "{", r#"vrpd_view_slurm_rejected{view="default"}"#),
        ("export.json", "{", r#"vrpd_source_failing{source="export"}"#),
        ("export.json", &export::json(&Table::new()), r#"vrpd_source_held{source="export"}"#),
    ] {
        expect(&daemon, &[&format!("{series} 0")]);
        daemon.write(file, content);
        expect(&daemon, &[&format!("{series} 1")]);
    }
    daemon.configure("nonsense");
    assert_eq!(daemon.request("POST", "/reload").0, 400);
    expect(&daemon, &["vrpd_reload_failing 1", r#"vrpd_reloads_total{result="rejected"} 1"#]);
}

/// Gives every series a sample. The validator has them although its mirror is empty.
fn use_every_feature(daemon: &Daemon) {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let key = BASE64_STANDARD.encode(key.subject_public_key_info());
    daemon.write("ta.tal", format!("rsync://rpki.example/repo/ta.cer\n\n{key}\n"));
    let config = fs::read_to_string(daemon.path("vrpd.toml")).unwrap();
    let config = config.replace(
        "[[source]]",
        &format!("[[source]]\nname = 'self'\nfrom = 'tcp://{}'\n[[source]]", daemon.address("tcp")),
    );
    let more = "[[source]]\nname = 'rpki'\ntals = ['ta.tal']\nmirror = '.'\npreference = 200\n\
                [[view]]\nname = 'default'\nwatch = 'routes'\nsources = ['export', 'rpki']\n\
                [[view]]\nname = 'copy'\nreplica = true\nsources = ['self']\n\
                [[router]]\nname = 'here'\naddresses = ['127.0.0.1']\n\
                [[router]]\nname = 'away'\naddresses = ['192.0.2.1']\nview = 'copy'\n";
    daemon.write("routes", "192.0.2.0/24 AS64496\n");
    daemon.write("vrpd.toml", config + more + crate::fleet::expired_listener(daemon));
    daemon.request("POST", "/reload");
    daemon.request("POST", "/freeze");
    expect(
        daemon,
        &[r#"vrpd_view_watch_failing{view="default"} 0"#, r#"vrpd_view_ready{view="copy"} 1"#],
    );
    expect(daemon, &[r#"vrpd_anchor_valid{source="rpki",anchor="ta"} 0"#]);
}

#[test]
#[cfg_attr(not(feature = "rpki"), ignore = "needs the validator")]
fn series_per_router_span_slices_and_match_the_docs() {
    let (daemon, _) = serving(&sample(), &format!("{PER_ROUTER}{TCP}{SSH}"));
    use_every_feature(&daemon);
    let _stranger = crate::support::connect(daemon.address("ssh"));
    let mut routers: Vec<_> = (0..250).map(|_| daemon.router(2)).collect();
    routers.iter_mut().for_each(|router| _ = router.load());
    let text = lint(&daemon);
    let loads = samples(&text)
        .into_iter()
        .filter(|(series, _)| series.starts_with("vrpd_router_full_loads_total"));
    // The replica is a router too.
    assert_eq!(loads.map(|(_, value)| value).collect::<Vec<_>>(), [1.0; 251]);

    let served: BTreeSet<_> =
        samples(&text).into_keys().filter_map(|series| series.split('{').next()).collect();
    let docs = include_str!("../../docs/monitoring.md");
    let cells = docs.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    assert_eq!(
        served,
        cells.filter(|cell| cell.starts_with("vrpd_") || cell.starts_with("process_")).collect()
    );
}

#[test]
fn report_17_stale_shows_in_health_metrics_and_export_together() {
    for (policy, state, export) in [("withdraw", "stale", 503), ("keep", "stale-kept", 200)] {
        let mut daemon = Daemon::new();
        daemon.configure(&format!("{TCP}{SOURCE}max-age = '6s'\non-stale = '{policy}'\n"));
        daemon.start();
        let signs = || {
            let ready = samples(&scrape(&daemon))[r#"vrpd_view_ready{view="default"}"#];
            (daemon.request("GET", "/readyz").0, ready, daemon.request("GET", "/rpki.json").0)
        };
        wait_until("signs of fresh data", || {
            daemon.write_export(&sample());
            daemon.request("POST", "/refresh");
            signs() == (200, 1.0, 200)
        });
        expect(
            &daemon,
            &[
                &format!(r#"vrpd_source_state{{source="export",state="{state}"}} 1"#),
                &format!(r#"vrpd_view_has_table{{view="default"}} {}"#, u8::from(export == 200)),
            ],
        );
        assert_eq!(signs(), (503, 0.0, export));
        assert_eq!(daemon.request("GET", "/healthz").0, 200);
    }
}

#[test]
fn every_alert_passes_its_promtool_case() {
    run(
        Command::new("promtool").args(["test", "rules", "alerts.test.yml"]).current_dir(MONITORING),
        "prometheus",
    );
    let cases = fs::read_to_string(format!("{MONITORING}/alerts.test.yml")).unwrap();
    for name in ALERTS.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(cases.contains(&format!("alertname: {name}\n")), "{name} has no case");
        assert!(
            include_str!("../../docs/monitoring.md").contains(&format!("`{name}`")),
            "{name} is not in the docs"
        );
    }
}

struct Prometheus {
    child: Child,
    address: String,
}

impl Prometheus {
    fn scraping(daemon: &Daemon) -> Self {
        let job =
            json!({"job_name": "vrpd", "static_configs": [{"targets": [daemon.status()["http"]]}]});
        let config = json!({"global": {"scrape_interval": "250ms"}, "scrape_configs": [job]});
        daemon.write("prometheus.yml", config.to_string());
        let child = Command::new("prometheus")
            .args([
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=tsdb",
                "--web.listen-address=127.0.0.1:0",
            ])
            .current_dir(daemon.dir())
            .stderr(File::create(daemon.path("prometheus.log")).unwrap())
            .spawn()
            .expect("needs the package prometheus");
        let mut prometheus = Prometheus { child, address: String::new() };
        prometheus.address = wait_for("Prometheus to listen", || {
            let log = fs::read_to_string(daemon.path("prometheus.log")).unwrap();
            let (_, rest) = log.split_once("msg=\"Listening on\"")?.1.split_once("address=")?;
            log.contains("ready to receive").then_some(rest.split_whitespace().next()?.to_owned())
        });
        prometheus
    }

    fn has_data(&self, query: &str) -> bool {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "--data-urlencode", &format!("query={query}")]);
        let reply = run(curl.arg(format!("http://{}/api/v1/query", self.address)), "curl");
        let reply: Value = serde_json::from_str(&reply).unwrap();
        !reply["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {reply}")).is_empty()
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
#[cfg_attr(not(feature = "rpki"), ignore = "needs the validator")]
fn every_dashboard_and_alert_query_has_data_in_prometheus() {
    let daemon = Daemon::serving(&sample(), &format!("{PER_ROUTER}http = '127.0.0.1:0'\n{TCP}"));
    use_every_feature(&daemon);
    let prometheus = Prometheus::scraping(&daemon);
    wait_until("two scrapes", || prometheus.has_data("rate(vrpd_connections_total[1m])"));

    let dashboard = fs::read_to_string(format!("{MONITORING}/dashboard.json")).unwrap();
    let dashboard = dashboard.replace("$instance", ".+").replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let panels: Vec<_> =
        targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect();
    // With `bool`, a comparison keeps the series for which it is false.
    let alerts = ALERTS.lines().filter_map(|line| line.trim().strip_prefix("expr: "));
    let alerts: Vec<_> =
        alerts.map(|expr| expr.replace(" == ", " == bool ").replace(" > ", " > bool ")).collect();
    assert!(!panels.is_empty());
    assert_eq!(alerts.len(), ALERTS.matches("- alert:").count());
    for query in panels.iter().chain(&alerts) {
        assert!(prometheus.has_data(query), "{query}");
        // A query that hides a missing metric would make the check above worthless.
        for (at, _) in query.match_indices("vrpd") {
            let misspelt = format!("{}x{}", &query[..at], &query[at..]);
            assert!(!prometheus.has_data(&misspelt), "{misspelt}");
        }
    }
}
