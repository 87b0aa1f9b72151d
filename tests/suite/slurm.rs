//! Local exceptions, as routers, the status and `vrpd check` show them.

use std::fs;
use std::process::Command;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, SOURCE, TCP, VRPD};
use crate::support::export::{self, Record, Table, aspa, key, numbered, sample, vrp};
use crate::support::router::Router;
use crate::support::{connect, wait_for, wait_until};

pub const LOCAL: &str = "slurm = ['local.slurm']\n";

/// A version 2 file with these entries, each in the array named.
pub fn slurm(entries: &[(&str, Value)]) -> String {
    let mut file = json!({
        "slurmVersion": 2,
        "validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": [], "aspaFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": [], "bgpsecAssertions": [], "aspaAssertions": []},
    });
    for (array, entry) in entries {
        let section = if array.ends_with("Filters") {
            "validationOutputFilters"
        } else {
            "locallyAddedAssertions"
        };
        file[section][array].as_array_mut().unwrap().push(entry.clone());
    }
    serde_json::to_string_pretty(&file).unwrap()
}

fn asserting(prefix: &str) -> String {
    slurm(&[("prefixAssertions", json!({"prefix": prefix, "asn": 64511}))])
}

/// The sample table and what `asserting` these /16s adds.
fn sample_and(prefixes: &[&str]) -> Table {
    sample().into_iter().chain(prefixes.iter().map(|prefix| vrp(prefix, 16, 64511))).collect()
}

pub fn prepared(config: &str, files: &[(&str, &str)]) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write_export(&sample());
    for (name, text) in files {
        fs::create_dir_all(daemon.path(name).parent().unwrap()).unwrap();
        daemon.write(name, text);
    }
    daemon.configure(&format!("{config}\n{TCP}{SOURCE}"));
    daemon
}

pub fn started(mut daemon: Daemon) -> Daemon {
    daemon.start();
    daemon.wait_for_table();
    daemon
}

/// The exit code and all the output of `vrpd check`.
fn check(daemon: &Daemon, flags: &[&str]) -> (i32, String) {
    let output =
        Command::new(VRPD).arg("check").args(flags).current_dir(daemon.dir()).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[track_caller]
fn assert_check(daemon: &Daemon, code: i32, texts: &[&str]) {
    let result = check(daemon, &["--config", "vrpd.toml"]);
    assert!(
        result.0 == code && texts.iter().all(|text| result.1.contains(text)),
        "{texts:?}: {result:?}"
    );
}

fn status(daemon: &Daemon) -> Value {
    daemon.status()["views"][0]["slurm"].take()
}

pub fn hits(daemon: &Daemon) -> Vec<u64> {
    status(daemon)["rules"]
        .as_array()
        .unwrap()
        .iter()
        .map(|rule| rule["hits"].as_u64().unwrap())
        .collect()
}

fn wait_for_error(daemon: &Daemon) -> String {
    wait_for("an error", || status(daemon)["last_error"].as_str().map(str::to_owned))
}

#[track_caller]
fn wait_for_records(daemon: &Daemon, table: &Table) {
    wait_until("the table", || daemon.router(2).load() == table);
}

#[test]
fn report_34_every_kind_of_rule_works_and_counts_its_hits() {
    let Record::Key { ski, spki, .. } = key(2, 2, 64511) else { unreachable!() };
    let base64 = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let file = slurm(&[
        ("prefixFilters", json!({"prefix": "2001:DB8::/32", "comment": "a \"lab\"\n"})),
        ("prefixFilters", json!({"asn": 64496})),
        ("prefixFilters", json!({"prefix": "198.51.100.0/25"})),
        ("prefixFilters", json!({"prefix": "203.0.113.0/24", "asn": 1})),
        ("bgpsecFilters", json!({"SKI": base64(&[1; 20])})),
        ("aspaFilters", json!({"customerAsn": 64496})),
        (
            "prefixAssertions",
            json!({"prefix": "2001:db8::/32", "asn": 64496, "maxPrefixLength": 40}),
        ),
        (
            "bgpsecAssertions",
            json!({"asn": 64511, "SKI": base64(&ski), "routerPublicKey": base64(&spki)}),
        ),
        ("aspaAssertions", json!({"customerAsn": 64496, "providerAsns": [64510]})),
    ]);
    let daemon = started(prepared(LOCAL, &[("local.slurm", &file)]));
    let expected = Table::from([
        vrp("198.51.100.0/24", 26, 64497),
        vrp("203.0.113.0/24", 32, 0),
        vrp("2001:db8::/32", 40, 64496),
        key(2, 2, 64511),
        aspa(64496, &[64510]),
    ]);
    assert_eq!(daemon.router(2).load(), &expected);
    assert_eq!(hits(&daemon), [2, 2, 0, 0, 1, 1, 1, 1, 1]);
    let rule = &status(&daemon)["rules"][0];
    assert_eq!(
        [&rule["entry"], &rule["kind"], &rule["comment"]],
        ["prefixFilters[0]", "filter", "a \"lab\"\n"]
    );
    assert_check(&daemon, 0, &["prefixFilters[0]", "VRPs within 2001:db8::/32"]);
}

#[test]
fn report_34_a_file_without_rules_changes_nothing() {
    let daemon = started(prepared(LOCAL, &[("local.slurm", &slurm(&[]))]));
    assert_eq!(daemon.router(2).load(), &sample());
    assert_eq!(status(&daemon)["files"].as_array().unwrap().len(), 1);
}

#[test]
fn report_11_assertions_never_duplicate_a_record() {
    let vrp_entry = ("prefixAssertions", json!({"prefix": "192.0.2.0/24", "asn": 64496}));
    let aspa_entry = ("aspaAssertions", json!({"customerAsn": 64496, "providerAsns": [64501]}));
    let file = slurm(&[vrp_entry.clone(), vrp_entry, aspa_entry]);
    let daemon = started(prepared(LOCAL, &[("local.slurm", &file)]));
    let mut router = daemon.router(2);
    assert_eq!(router.load(), &sample());
    assert_eq!(hits(&daemon), [0, 0, 0]);
    for number in 0..4 {
        let table = &sample() | &numbered([number]);
        let mut source = table.clone();
        if number % 2 == 1 {
            source.remove(&vrp("192.0.2.0/24", 24, 64496));
        }
        daemon.publish(&source);
        assert_eq!(router.sync().announced, Vec::from_iter(numbered([number])));
        assert_eq!(daemon.router(2).load(), &table);
        assert_eq!(hits(&daemon), [u64::from(number % 2), 0, 0]);
    }
}

#[test]
fn report_35_a_typo_stops_a_first_start_and_fails_the_check() {
    let typo = asserting("10.1.0.0/16").replace("\"asn\"", "\"ans\"");
    let mut daemon = prepared(LOCAL, &[("local.slurm", &typo)]);
    let texts = ["local.slurm: line ", "prefixAssertions[0]: unknown member \"ans\""];
    assert_check(&daemon, 1, &texts);
    daemon.spawn();
    assert_eq!(daemon.wait_for_exit().code(), Some(1));
    assert!(texts.iter().all(|text| daemon.log().contains(text)));
}

#[test]
fn report_35_the_last_good_set_outlives_a_typo_and_a_restart() {
    let mut daemon = started(prepared(LOCAL, &[("local.slurm", &asserting("10.1.0.0/16"))]));
    daemon.write("local.slurm", asserting("10.2.0.1/16"));
    assert!(wait_for_error(&daemon).contains("prefixAssertions[0].prefix: \"10.2.0.1/16\""));
    daemon.publish(&(&sample() | &numbered([1])));
    assert_eq!(daemon.router(2).load(), &(&sample_and(&["10.1.0.0/16"]) | &numbered([1])));
    assert_eq!(daemon.log().matches("host bits").count(), 1);

    daemon.restart(Signal::KILL);
    assert!(wait_for_error(&daemon).contains("host bits"));
    daemon.write_export(&sample());
    wait_for_records(&daemon, &sample_and(&["10.1.0.0/16"]));

    daemon.write("local.slurm", asserting("10.2.0.0/16"));
    wait_for_records(&daemon, &sample_and(&["10.2.0.0/16"]));
    wait_until("the error to clear", || status(&daemon)["last_error"].is_null());
}

#[test]
fn a_file_that_is_emptied_or_removed_keeps_its_rules() {
    let daemon = started(prepared(LOCAL, &[("local.slurm", &asserting("10.1.0.0/16"))]));
    daemon.write("local.slurm", "");
    assert!(wait_for_error(&daemon).contains("empty"));
    fs::remove_file(daemon.path("local.slurm")).unwrap();
    wait_until("the new cause", || wait_for_error(&daemon).contains("No such file"));
    assert_eq!(daemon.router(2).load(), &sample_and(&["10.1.0.0/16"]));
}

#[test]
fn an_edit_in_place_reaches_routers_as_a_minimal_delta() {
    let daemon = started(prepared(LOCAL, &[("local.slurm", &asserting("10.1.0.0/16"))]));
    let mut router = daemon.router(2);
    router.load();
    let union = ("aspaAssertions", json!({"customerAsn": 64496, "providerAsns": [64499]}));
    fs::write(daemon.path("local.slurm"), slurm(&[union])).unwrap();
    wait_until("the edit", || daemon.serial() != Some(router.state.serial));
    let update = router.sync();
    assert_eq!(update.announced, [aspa(64496, &[64499, 64500, 64501])]);
    assert_eq!(update.withdrawn, [vrp("10.1.0.0/16", 16, 64511)]);
}

#[test]
fn a_directory_is_followed_and_overlap_refuses_the_whole_set() {
    let (a, b) = (asserting("10.1.0.0/16"), asserting("10.2.0.0/16"));
    let files = [
        ("d/b.json", &*b),
        ("d/a.slurm", &a),
        ("d/.a.slurm", "?"),
        ("d/a.slurm~", "?"),
        ("d/README", "?"),
    ];
    let daemon = started(prepared("slurm = ['d']", &files));
    assert_eq!(daemon.router(2).load(), &sample_and(&["10.1.0.0/16", "10.2.0.0/16"]));
    assert!(status(&daemon)["rules"][0]["file"].as_str().unwrap().ends_with("a.slurm"));

    daemon.write("d/c.slurm", slurm(&[("prefixFilters", json!({"prefix": "10.2.3.0/24"}))]));
    let error = wait_for_error(&daemon);
    let texts = ["b.json", "prefixAssertions[0]", "overlaps", "c.slurm", "prefixFilters[0]"];
    assert!(texts.iter().all(|text| error.contains(text)), "{error}");
    assert_check(&daemon, 1, &texts);
    assert_eq!(daemon.router(2).load(), &sample_and(&["10.1.0.0/16", "10.2.0.0/16"]));

    fs::remove_file(daemon.path("d/b.json")).unwrap();
    wait_for_records(&daemon, &sample_and(&["10.1.0.0/16"]));
}

#[test]
fn each_view_has_its_own_exceptions() {
    let views =
        [("customers", "['export']", "[]"), ("lab", "[]", "['lab.slurm']")].map(|(name, sources, slurm)| {
            format!("[[view]]\nname = '{name}'\nsources = {sources}\nslurm = {slurm}\n{TCP}view = '{name}'\n")
        });
    let (local, lab) = (asserting("10.1.0.0/16"), asserting("10.1.1.0/24"));
    let daemon = started(prepared(
        &(LOCAL.to_owned() + &views.concat()),
        &[("local.slurm", &local), ("lab.slurm", &lab)],
    ));
    wait_until("all tables", || {
        daemon.status()["views"].as_array().unwrap().iter().all(|view| view["serial"].is_u64())
    });
    let load = |address| Router::new(connect(address), 2).load().clone();
    let tables: Vec<_> = daemon.addresses("tcp").into_iter().map(load).collect();
    assert_eq!(
        tables,
        [sample(), Table::from([vrp("10.1.1.0/24", 24, 64511)]), sample_and(&["10.1.0.0/16"])]
    );
}

#[test]
fn flags_without_a_source_serve_the_assertions_alone() {
    let mut daemon =
        prepared("", &[("a", &asserting("10.1.0.0/16")), ("b", &asserting("10.2.0.0/16"))]);
    let flags = "serve --slurm a --slurm b --listen tcp://127.0.0.1:0 --state-dir state";
    daemon.set_command(&[VRPD].into_iter().chain(flags.split(' ')).collect::<Vec<_>>());
    assert_eq!(
        started(daemon).router(2).load(),
        &(&sample_and(&["10.1.0.0/16", "10.2.0.0/16"]) - &sample())
    );
}

#[test]
fn leniency_is_an_option_and_warns() {
    let file = asserting("10.1.0.0/16").replace("\"bgpsecAssertions\": [],", "");
    let (files, cause) = ([("local.slurm", &*file)], "missing member \"bgpsecAssertions\"");
    assert_check(&prepared(LOCAL, &files), 1, &[cause]);
    let daemon =
        started(prepared(&format!("{LOCAL}[slurm-options]\nstrictness = 'lenient'"), &files));
    assert_eq!(daemon.router(2).load(), &sample_and(&["10.1.0.0/16"]));
    daemon.wait_for_log(cause);
    assert_check(&daemon, 0, &[cause]);
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = format!("\u{feff}{}", asserting("10.1.0.0/16").replace('\n', "\r\n"));
    for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
        let daemon = prepared(LOCAL, &[]);
        daemon.write("local.slurm", bytes);
        assert_eq!(started(daemon).router(2).load(), &sample_and(&["10.1.0.0/16"]));
    }
}

#[test]
#[ignore = "needs the third-party data"]
fn other_projects_files_are_applied_or_refused_for_the_right_reason() {
    let daemon = prepared("", &[]);
    for file in fs::read_dir(export::data("slurm")).unwrap() {
        let path = file.unwrap().path();
        let name = path.file_name().unwrap().to_str().unwrap();
        let (code, entry, cause) = match name {
            "fort-demo.slurm" => (0, "prefixAssertions[1]", "2001:db8::/32-48 AS64496"),
            "routinator-empty.json" => (0, "5 VRPs", "1 router key"),
            "hivedc-operator.json" => (1, "prefixAssertions[0]", "not a prefix"),
            "routinator-bad_maxlen.json" | "routinator-full.json" => {
                (1, "bgpsecFilters[1]", "SKI has 3 bytes")
            }
            "routinator-output-v2.json" => (1, "bgpsecAssertions[0]", "key has 64 bytes"),
            "rpki-rs-full.json" | "rpki-rs-full-v2.json" => {
                (1, "bgpsecAssertions[0]", "key has 5 bytes")
            }
            "stayrtr-cmd.json" => {
                (1, "locallyAddedAssertions", "missing member \"bgpsecAssertions\"")
            }
            "stayrtr-prefixfile.json" | "stayrtr-prefixfile-largest.json" => {
                (1, "bgpsecFilters[1]", "SKI has 16 bytes")
            }
            _ => panic!("no verdict for {name}"),
        };
        let (actual, output) =
            check(&daemon, &["--source", "export.json", "--slurm", path.to_str().unwrap()]);
        assert!(
            actual == code && output.contains(entry) && output.contains(cause),
            "{name}: {output}"
        );
        assert!(code == 0 || output.contains(name), "{output}");
    }
}
