//! `vrpd impact`, watched routes, and AS paths.

use std::fs::{self, File};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::*;
use crate::peers::bird::Bird;
use crate::slurm::slurm;
use crate::support::export::{self, GLOBAL, aspa, data, freshened, json_lasting};
use crate::support::{run, wait_until};

const ROUTES: &str = "10.1.0.0/16 1\n10.2.0.0/16 2\n10.3.0.0/16 3\n10.4.0.0/24 4\n";

/// Without a daemon. Gives the JSON, and whether the command succeeded.
fn impact(from: &str, routes: &str) -> (Value, bool) {
    let mut command = Command::new(VRPD);
    let output = command
        .args(["impact", "--json", "--ignore-age", "--from", from, "--routes", routes])
        .output()
        .unwrap();
    let json =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", text(&output)));
    (json, output.status.success())
}

#[test]
fn each_kind_of_change_is_previewed_with_the_newly_invalid_first() {
    let daemon = serving(&table([1, 2, 4]), "");
    daemon.write("routes", ROUTES);
    let present = "10.4.0.0/24 AS4 invalid\n# 4 routes to 4 prefixes, from 4 paths\n# 2 valid, 1 invalid, 1 not-found\n";
    assert_eq!(vrpd(&daemon, "impact --routes routes"), present);
    refused(&daemon, "impact --routes routes --held", "no update is held");

    let standing = slurm(&[("prefixFilters", json!({"prefix": "10.1.0.0/16"}))]);
    daemon.write("slurm.d/a.slurm", &standing);
    wait_until("the filter", || daemon.status()["views"][0]["vrps"] == 2);
    let candidate = slurm(&[("prefixAssertions", json!({"prefix": "10.3.0.0/16", "asn": 9}))]);
    daemon.write("a.slurm", &candidate);
    daemon.write("b.slurm", &candidate);
    let added = vrpd(&daemon, "impact --routes routes --slurm b.slurm");
    assert!(added.starts_with("10.3.0.0/16 AS3 not-found -> invalid\n#"), "{added}");
    let replaced: Value =
        serde_json::from_str(&vrpd(&daemon, "impact --routes routes --slurm a.slurm --json"))
            .unwrap();
    let expected = json!([
        {"prefix": "10.3.0.0/16", "origin": 3, "before": "not-found", "after": "invalid"},
        {"prefix": "10.1.0.0/16", "origin": 1, "before": "not-found", "after": "valid"},
    ]);
    assert_eq!(replaced["changes"], expected);
    daemon.write("b.slurm", standing);
    refused(&daemon, "impact --routes routes --slurm b.slurm", "overlaps");

    daemon.write("other.json", export::json(&table([1, 3, 4])));
    let other = "10.2.0.0/16 AS2 valid -> not-found\n10.3.0.0/16 AS3 not-found -> valid\n#";
    assert!(vrpd(&daemon, "impact --routes routes --to other.json").starts_with(other));
    daemon.write("routes", format!("{ROUTES}nonsense/8 1\n"));
    refused(&daemon, "impact --routes routes", "was not read whole: line 5");
}

#[test]
fn a_list_may_be_compressed_and_piped() {
    let daemon = serving(&table([1, 2, 4]), "");
    daemon.write("routes", ROUTES);
    let plain = vrpd(&daemon, "impact --routes routes");
    for program in ["gzip", "bzip2", "xz", "zstd"] {
        // Two streams, as parallel compressors write them.
        let script = format!(
            "(head -2 routes | {program}; tail -2 routes | {program}) > packed; head -c -3 packed > cut"
        );
        run(Command::new("sh").args(["-ec", &script]).current_dir(daemon.dir()), program);
        let piped = command(&daemon, "impact --routes -")
            .stdin(File::open(daemon.path("packed")).unwrap())
            .output();
        assert_eq!(text(&piped.unwrap()), plain, "{program}");
        refused(&daemon, "impact --routes cut", "cut: ");
    }
}

#[test]
fn a_dump_that_bird_writes_is_read() {
    let daemon = serving(&table([1, 2, 4]), "");
    let mut bird = Bird::start(
        "protocol static { ipv4;
            route 10.1.0.0/16 blackhole { bgp_path.prepend(1); bgp_path.prepend(7); };
            route 10.2.0.0/16 blackhole { bgp_path.prepend(7); };
            route 10.4.0.0/16 blackhole;
        }",
    );
    bird.ask(&format!("mrt dump table master4 to {:?}", daemon.path("dump.mrt")));
    let expected = "10.2.0.0/16 AS7 invalid\n# 3 routes to 3 prefixes, from 3 paths\n# 2 valid, 1 invalid, 0 not-found\n";
    assert_eq!(vrpd(&daemon, "impact --routes dump.mrt --local-as 4"), expected);
    refused(
        &daemon,
        "impact --routes dump.mrt",
        "10.4.0.0/16 has an empty AS path; give --local-as",
    );
}

#[test]
#[ignore = "needs the third-party data"]
fn the_published_counts_come_out() {
    let dir = Daemon::new();
    dir.write("global.json", freshened(GLOBAL[0]));
    let old = data("vrps/global-20190304.routinator.csv");
    let summary = |from: &std::path::Path, routes: &str| {
        let (mut json, is_whole) =
            impact(from.to_str().unwrap(), data(&format!("routes/{routes}")).to_str().unwrap());
        (json["summary"].take(), is_whole)
    };
    for (from, routes, [valid, invalid, not_found]) in [
        (&dir.path("global.json"), "riswhoisdump-20241220.IPv6.gz", [151_426, 12_586, 106_333]),
        (&old, "riswhoisdump-20190304.IPv6", [12_485, 3279, 62_558]),
    ] {
        let (found, is_whole) = summary(from, routes);
        assert_eq!(
            (&found["before"], is_whole),
            (&json!({"valid": valid, "invalid": invalid, "not-found": not_found}), true)
        );
    }
    let (cut, is_whole) = summary(&old, "rib.20140523.0600_firstMB.bz2");
    assert_eq!(
        (&cut["prefixes"], &cut["paths"], is_whole),
        (&json!(9072), &json!(270_005), false),
        "{cut}"
    );
    assert_has(cut["fault"].as_str().unwrap(), &["cut short"]);
    let (whole, is_whole) = summary(&old, "bview.20020722.2337.gz");
    assert_eq!((&whole["paths"], is_whole), (&json!(115_521), true), "{whole}");
    for name in fs::read_dir(data("routes")).unwrap().map(|entry| entry.unwrap().file_name()) {
        let name = name.to_str().unwrap();
        if name.contains("add_path") || name.contains("_rib") {
            let (found, _) = summary(&old, name);
            let is_own = |fault: &str| {
                fault.split("; ").step_by(2).take(5).all(|part| part.ends_with("empty AS path"))
            };
            assert!(
                found["routes"].as_u64() > Some(0) && found["fault"].as_str().is_none_or(is_own),
                "{name}: {found}"
            );
        }
    }
}

#[test]
#[ignore = "needs the third-party data"]
fn the_published_paths_get_their_verdicts() {
    let cases = fs::read_to_string(data("aspa/cases.tsv")).unwrap();
    let rows = Vec::from_iter(cases.lines().map(|line| Vec::from_iter(line.split('\t'))));
    let record = |row: &Vec<&str>| {
        let providers = Vec::from_iter(row[2].split(' ').map(|asn| asn.parse().unwrap()));
        aspa(row[1].parse().unwrap(), &providers)
    };
    let daemon = serving(&rows.iter().filter(|row| row[0] == "aspa").map(record).collect(), "");
    let cases = Vec::from_iter(rows.iter().filter(|row| row[0] == "case"));
    assert_eq!(cases.len(), 25);
    for case in cases {
        let said = vrpd(
            &daemon,
            &format!("lookup --role {} --path {}", case[2], case[3].replace(' ', "_")),
        );
        assert!(said.starts_with(&format!("the path is {}\n", case[4])), "{}: {said}", case[1]);
    }
}

#[test]
fn a_path_is_judged_by_who_sent_it() {
    let daemon = serving(&Table::from([aspa(1, &[2]), aspa(2, &[0]), aspa(3, &[2])]), "");
    assert_has(
        &vrpd(&daemon, "lookup --path 3_2_2_1 --role customer"),
        &["is invalid", "AS2 AS3 no yes"],
    );
    assert_has(&vrpd(&daemon, "lookup --path 3_2_2_1 --role provider"), &["is valid"]);
    assert_has(
        &vrpd(&daemon, "lookup --path AS9_AS8 --role peer --json"),
        &["\"state\":\"unknown\""],
    );
    refused(&daemon, "lookup --path 3_{1,2} --role peer", "AS_SET");
}

#[test]
fn a_watched_route_is_reported_when_it_turns_invalid_loses_its_cover_or_is_about_to() {
    let mut daemon = serving(&table([1, 2]), "watch = 'ours.txt'");
    daemon.wait_for_log("ours.txt: No such file");
    let expect = |daemon: &Daemon, counts: [usize; 5]| {
        wait_until(&format!("{counts:?}"), || {
            let metrics = daemon.request("GET", "/metrics").1;
            ["valid", "invalid", "not-found", "uncovered", "expiring"].iter().zip(counts).all(
                |(state, count)| {
                    metrics.contains(&format!(
                        "vrpd_view_watched_routes{{view=\"default\",state=\"{state}\"}} {count}\n"
                    ))
                },
            )
        });
    };
    daemon.write("ours.txt", "10.1.0.0/16 1\n10.2.0.0/16 2\n10.3.0.0/16 3\n");
    expect(&daemon, [2, 0, 1, 0, 0]);
    daemon.publish(&Table::from([vrp("10.1.0.0/16", 16, 9)]));
    expect(&daemon, [0, 1, 1, 1, 0]);
    assert_has(
        &daemon.log(),
        &[
            "watched route 10.1.0.0/16 AS1 is invalid",
            "watched route 10.2.0.0/16 AS2 is no longer covered by a VRP",
        ],
    );
    assert_has(&vrpd(&daemon, "status"), &["! view default: watched: 10.1.0.0/16 AS1 is invalid"]);
    daemon.restart(Signal::KILL);
    expect(&daemon, [0, 1, 1, 1, 0]);

    daemon.publish_json(&json_lasting(&table([1, 2]), Duration::from_secs(3600)));
    vrpd(&daemon, "exception add 10.2.0.0/16 2");
    expect(&daemon, [1, 0, 1, 0, 1]);
    vrpd(&daemon, "exception add 10.2.0.0/16 2 --for 1h");
    vrpd(&daemon, "freeze --for 1h");
    expect(&daemon, [0, 0, 1, 0, 2]);
    vrpd(&daemon, "resume");
    daemon.write("ours.txt", "10.1.0.0/16 1\n10.2.0.0/1");
    daemon.wait_for_log("ours.txt: line 2");
    daemon.write("ours.txt", "");
    daemon.wait_for_log("it holds no route");
    daemon.write_export(&table([1, 2]));
    expect(&daemon, [2, 0, 1, 0, 0]);
}
