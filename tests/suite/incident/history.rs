//! `vrpd changes`, and questions about a past time.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use super::*;
use crate::slurm::slurm;
use crate::support::export::{GLOBAL, aspa, freshened, json_lasting, key};
use crate::support::wait_until;

const LOG: &str = "state/tables/changes-default";

#[test]
fn every_change_is_listed_with_its_cause_also_after_a_crash() {
    let mut daemon = serving(&table([1, 2]), "");
    let first = daemon.serial().unwrap();
    daemon.publish(&table([1]));
    let flapped = daemon.publish(&table([1, 2]));
    daemon.write(
        "slurm.d/a.slurm",
        slurm(&[("prefixFilters", json!({"asn": 1, "comment": "ticket 7"}))]),
    );
    wait_until("the filter", || daemon.serial() != Some(flapped));
    let lasting = json_lasting(&table([1, 2]), Duration::from_secs(2));
    daemon.write(
        "export.json",
        lasting.replace("\"roas\": [", "\"roas\": [{\"asn\": 1, \"prefix\": \"10.0.0.0/8\"},"),
    );
    wait_until("the expiry", || changes(&daemon, "").len() == 4);
    let filter = daemon.path("slurm.d/a.slurm");
    let expected = [
        "- 10.2.0.0/16-16 AS2 source export, TA test".to_owned(),
        "+ 10.2.0.0/16-16 AS2 source export, TA test".to_owned(),
        format!(
            "- 10.1.0.0/16-16 AS1 SLURM, filter VRPs of AS1 in {} (ticket 7)",
            filter.display()
        ),
        "- 10.2.0.0/16-16 AS2 expiry, source export, TA test".to_owned(),
    ];
    assert_eq!(changes(&daemon, ""), expected);
    daemon.restart(Signal::KILL);
    daemon.wait_for_table();
    assert_eq!(changes(&daemon, "--since 1h"), expected);
    assert_eq!(changes(&daemon, &format!("--since {first} --until {flapped}")), expected[..2]);
    for options in ["--asn 1", "--prefix 10.1.2.3", "--prefix 10.0.0.0/15"] {
        assert_eq!(changes(&daemon, options), expected[2..3], "{options}");
    }
    assert_eq!(changes(&daemon, "--until 1h"), [""; 0]);
    let mut listed = daemon.get("/changes?limit=1&asn=2");
    assert!(
        listed["changes"][0]["time"].take().is_u64()
            && listed["changes"][0]["serial"].take().is_u64()
    );
    let cause = json!({"kind": "expiry", "source": "export", "ta": "test"});
    let change = json!({"time": null, "serial": null, "action": "withdraw", "type": "vrp",
        "prefix": "10.2.0.0/16", "maxLength": 16, "asn": 2, "cause": cause});
    assert_eq!((&listed["changes"], &listed["omitted"]), (&json!([change]), &json!(2)));
    assert_eq!(daemon.request("GET", "/changes?since=yesterday").0, 400);
}

#[test]
fn a_history_that_is_lost_or_damaged_is_made_again_from_the_journal() {
    let mut daemon = serving(&table([1]), "");
    let first = daemon.serial().unwrap();
    (2..5).for_each(|origin| _ = daemon.publish(&table([1, origin])));
    let whole = changes(&daemon, "");
    let harms: [fn(&mut Vec<u8>); 3] =
        [|bytes| bytes.truncate(bytes.len() - 9), |bytes| bytes[300] ^= 1, Vec::clear];
    for harm in harms {
        daemon.stop(Signal::KILL);
        let mut bytes = fs::read(daemon.path(LOG)).unwrap();
        harm(&mut bytes);
        fs::write(daemon.path(LOG), bytes).unwrap();
        daemon.start();
        daemon.wait_for_table();
        let without_anchor = |lines: &[String]| {
            Vec::from_iter(lines.iter().map(|line| line.replace(", TA test", "")))
        };
        assert_eq!(without_anchor(&changes(&daemon, "")), without_anchor(&whole));
        assert_has(
            &vrpd(&daemon, &format!("lookup 10.2.0.0/16 2 --at {first}")),
            &["is not-found"],
        );
    }
}

#[test]
fn the_history_is_bounded_in_bytes_and_in_age() {
    let daemon = serving(&table([1]), "journal-size = '2KiB'");
    let first = daemon.serial().unwrap();
    let serials = Vec::from_iter((2..20).map(|origin| daemon.publish(&table([1, origin]))));
    assert!((4..20).contains(&changes(&daemon, "").len()));
    assert!(fs::metadata(daemon.path(LOG)).unwrap().len() <= 2048);
    refused(&daemon, &format!("rollback {first}"), "is not in the view's history, which starts at");
    assert_has(
        &vrpd(&daemon, &format!("dump --format csv --at {}", serials[15])),
        &["AS17,10.17.0.0/16"],
    );

    let daemon = serving(&table([1]), "journal = '2s'");
    daemon.publish(&table([2]));
    wait_until("the change to be forgotten", || changes(&daemon, "").is_empty());
    refused(&serving(&table([1]), "journal = 'off'"), "changes", "keeps no history");
}

#[test]
fn lookup_dump_and_diff_answer_for_a_past_time() {
    let cover = Table::from([vrp("10.0.0.0/8", 8, 9), aspa(1, &[2]), key(1, 1, 1)]);
    let daemon = serving(&(&cover | &table([1, 2])), "");
    let first = daemon.serial().unwrap();
    assert_has(&vrpd(&daemon, "lookup 10.1.0.0/16 1"), &["is valid", "unchanged since"]);
    let broken = daemon.publish(&(&cover | &table([2])));
    daemon.publish(&(&cover | &table([2, 3])));
    let story = format!(
        "(serial {broken}); before that it was valid\n- 10.1.0.0/16-16 AS1 source export, TA test\n"
    );
    assert_has(&vrpd(&daemon, "lookup 10.1.0.0/16 1"), &["is invalid", "\ninvalid since ", &story]);
    assert_has(&vrpd(&daemon, &format!("lookup 10.1.0.0/16 1 --at {first}")), &["is valid"]);
    refused(&daemon, "lookup 10.1.0.0/16 1 --at 1d", "is not in the view's history");
    assert_has(
        &vrpd(&daemon, "lookup 10.0.0.0/8"),
        &["10.2.0.0/16 16 AS2 more specific", "10.3.0.0/16 16 AS3 more specific"],
    );
    assert_has(
        &vrpd(&daemon, "lookup --asn 1"),
        &["0 VRPs, and 2 other records", "aspa AS1 providers AS2"],
    );
    assert_has(
        &vrpd(&daemon, &format!("lookup --asn 1 --at {first}")),
        &["1 VRP,", "10.1.0.0/16 16 AS1"],
    );
    assert_eq!(
        daemon.get("/validity?asn=AS2&prefix=10.2.0.0/16"),
        daemon.get("/api/v1/validity/AS2/10.2.0.0/16")
    );

    daemon.write(
        "then.json",
        command(&daemon, &format!("dump --at {first}")).output().unwrap().stdout,
    );
    assert_eq!(vrpd(&daemon, &format!("diff --at {first} then.json")), "");
    refused(&daemon, &format!("diff --at {first}"), "- 10.1.0.0/16-16 AS1\n+ 10.3.0.0/16-16 AS3\n");
    refused(
        &daemon,
        &format!("diff --at {broken} --until {first}"),
        "+ 10.1.0.0/16-16 AS1\n# only",
    );
}

#[test]
fn changes_can_be_followed() {
    let daemon = serving(&table([1]), "");
    daemon.publish(&table([1, 2]));
    let mut follower = command(&daemon, "changes --follow --json")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_has(&lines.next().unwrap(), &["\"announce\"", "10.2.0.0/16"]);
    daemon.publish(&table([1]));
    assert_has(&lines.next().unwrap(), &["\"withdraw\"", "10.2.0.0/16"]);
    follower.kill().unwrap();
    follower.wait().unwrap();
}

#[test]
#[ignore = "needs the third-party data"]
fn the_real_update_is_15_changes_and_one_command_tells_the_story_of_a_route() {
    let daemon = serving(&table([1]), "");
    let first = daemon.publish_json(&freshened(GLOBAL[0]));
    let second = daemon.publish_json(&freshened(GLOBAL[1]));
    let signs: String =
        changes(&daemon, &format!("--since {first}")).iter().map(|line| &line[..1]).collect();
    assert_eq!(signs, "------+++++++++");
    let story = vrpd(&daemon, "lookup 82.21.153.0/24 AS3320");
    println!("{story}");
    let turn = format!("(serial {second}); before that it was valid");
    assert_has(
        &story,
        &["AS3320 is invalid", &turn, "- 82.21.153.0/24-24 AS3320 source export, TA ripe"],
    );
    daemon.write("routes", "82.21.153.0/24 3320\n1.1.1.0/24 13335\n");
    let impact = vrpd(&daemon, &format!("impact --routes routes --since {first}"));
    assert!(impact.starts_with("82.21.153.0/24 AS3320 valid -> invalid\n#"), "{impact}");
    assert_has(
        &vrpd(&daemon, &format!("rollback {first}")),
        &["announces 6 records and withdraws 9"],
    );
    assert_eq!(vrpd(&daemon, &format!("diff --at {first}")), "");
}
