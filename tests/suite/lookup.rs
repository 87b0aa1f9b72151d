//! `vrpd lookup` and `/api/v1/validity`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use serde_json::{Value, json};

use crate::peers::process::Process;
use crate::support::daemon::{Daemon, SOURCE, TCP, VRPD};
use crate::support::export::{GLOBAL, Table, freshened, sample, vrp};
use crate::support::{wait_for, wait_until};

const DAEMON: &str = "--config vrpd.toml";
const FILES: &str = "--from export.json --slurm local.slurm";

/// The exit code, standard output and standard error.
fn lookup(daemon: &Daemon, args: &str, input: impl AsRef<[u8]>) -> (i32, String, String) {
    daemon.write("input", input);
    let mut command = Command::new(VRPD);
    command.arg("lookup").args(args.split_whitespace()).current_dir(daemon.dir());
    let output = command.stdin(File::open(daemon.path("input")).unwrap()).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

fn validity(daemon: &Daemon, route: &str) -> Value {
    daemon.get(&format!("/api/v1/validity/{route}"))["validated_route"]["validity"].take()
}

fn slurm(comment: &str) -> String {
    let slurm = json!({
        "slurmVersion": 1,
        "validationOutputFilters": {
            "prefixFilters": [{"prefix": "10.2.0.0/15", "comment": comment}],
            "bgpsecFilters": [],
        },
        "locallyAddedAssertions": {
            "prefixAssertions": [{"prefix": "10.4.0.0/16", "asn": 4, "comment": "lab\u{1b}[2J"}],
            "bgpsecAssertions": [],
        },
    });
    slurm.to_string()
}

/// Under 10.0.0.0/8 of AS1, the VRP of AS2 is filtered, that of AS5 has expired, and that of AS4 is
/// asserted.
fn serving() -> Daemon {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let export = json!({"roas": [
        {"prefix": "10.0.0.0/8", "maxLength": 16, "asn": 1, "ta": "ripe", "expires": now + 9000},
        {"prefix": "10.2.0.0/16", "maxLength": 16, "asn": 2, "ta": "arin"},
        {"prefix": "10.5.0.0/16", "maxLength": 16, "asn": 5, "ta": "apnic", "expires": now - 60},
        {"prefix": "2001:db8::/32", "maxLength": 48, "asn": 0},
    ]});
    let mut daemon = Daemon::new();
    daemon.write("export.json", export.to_string());
    daemon.write("local.slurm", slurm("ticket 7"));
    let views =
        "[[view]]\nname = 'default'\nslurm = ['local.slurm']\n[[view]]\nname = 'raw'\nslurm = []\n";
    daemon.configure(&[TCP, SOURCE, views].concat());
    daemon.start();
    wait_until("both views", || daemon.request("GET", "/readyz").0 == 200);
    daemon
}

#[test]
fn the_route_answers_in_routinators_shape() {
    let daemon = serving();
    let answer = daemon.get("/api/v1/validity/AS1/10.1.0.0/16");
    assert_eq!(
        answer["validated_route"]["route"],
        json!({"origin_asn": "AS1", "prefix": "10.1.0.0/16"})
    );
    assert_eq!(answer["serial"], daemon.serial().unwrap());
    humantime::parse_rfc3339(answer["generatedTime"].as_str().unwrap()).unwrap();
    let vrp = &answer["validated_route"]["validity"]["VRPs"]["matched"][0];
    assert_eq!([&vrp["asn"], &vrp["prefix"], &vrp["max_length"]], ["AS1", "10.0.0.0/8", "16"]);
    assert_eq!([&vrp["sources"][0]["source"], &vrp["sources"][0]["ta"]], ["export", "ripe"]);

    for (route, state, reason, counts) in [
        ("1/10.1.0.0%2F16", "valid", None, [1, 0, 0]),
        ("4/10.4.0.0/16", "valid", None, [1, 1, 0]),
        ("2/10.2.0.0/16", "invalid", Some("as"), [0, 1, 0]),
        ("2/10.2.0.0/16?view=raw", "valid", None, [1, 1, 0]),
        ("1/10.1.0.0/17", "invalid", Some("length"), [0, 0, 1]),
        ("0/2001:db8::/32", "invalid", Some("as"), [0, 1, 0]),
        ("1/0.0.0.0/0", "not-found", None, [0, 0, 0]),
    ] {
        let found = validity(&daemon, route);
        assert_eq!(
            (found["state"].as_str(), found["reason"].as_str()),
            (Some(state), reason),
            "{route}"
        );
        let lists = ["matched", "unmatched_as", "unmatched_length"];
        assert_eq!(
            lists.map(|list| found["VRPs"][list].as_array().unwrap().len()),
            counts,
            "{route}"
        );
    }
}

#[test]
fn a_bad_request_is_told_its_fault() {
    let daemon = serving();
    let too_many = format!("?routes={}", ["1/::/0"; 257].join(","));
    for (rest, code, cause) in [
        ("", 400, "ASN/PREFIX"),
        ("/4294967296/10.0.0.0/8", 400, "not an AS number"),
        ("/1/10.0.0.1/8", 400, "host bits"),
        ("/1/10.0.0.0/33", 400, "not a prefix"),
        ("/1/%ff/8", 400, "not a prefix"),
        ("?routes=", 400, "not a prefix"),
        (&too_many, 400, "at most 256"),
        ("/1/10.0.0.0/8?view=other", 404, "no such view"),
    ] {
        let (status, body) = daemon.request("GET", &format!("/api/v1/validity{rest}"));
        assert!(status == code && body.contains(cause), "{rest}: {status} {body}");
    }
}

#[test]
fn the_command_explains_alike_with_and_without_a_daemon() {
    let daemon = serving();
    for (route, expected) in [
        ("10.1.0.0/16 AS1", &["AS1 is valid", "matches", "TA ripe, expires 2"][..]),
        (
            "10.2.0.0/16 2",
            &["is invalid", "removed, would match", "TA arin; filtered by", "slurm:1 (ticket 7)"],
        ),
        ("10.5.0.0/16 5", &["is invalid", "removed, would match", "TA apnic, expired 2"]),
        ("10.4.0.0/16 4", &["is valid", "other origin", "asserted by", r"(lab\u{1b}[2J)"]),
        ("10.4.3.2", &["10.4.3.2/32 is covered by 2 VRPs", "AS1", "AS4"]),
        ("11.0.0.0/8 1", &["is not-found"]),
    ] {
        for place in [DAEMON, FILES] {
            let (code, out, err) = lookup(&daemon, &format!("{place} {route}"), "");
            assert!(
                code == 0 && expected.iter().all(|part| out.contains(part)),
                "{place} {route}: {out}{err}"
            );
        }
    }
    for place in [&format!("{DAEMON} --view raw"), "--from export.json"] {
        assert_eq!(lookup(&daemon, place, "10.2.0.0/16 2").1, "10.2.0.0/16 AS2 valid\n");
    }
    assert_eq!(
        lookup(&daemon, "--from export.json --ignore-age", "10.5.0.0/16 5").1,
        "10.5.0.0/16 AS5 valid\n"
    );
    let printed = lookup(&daemon, &format!("{DAEMON} --json 10.2.0.0/16 2"), "").1;
    assert_eq!(printed, daemon.request("GET", "/api/v1/validity/2/10.2.0.0/16?history").1);
}

#[test]
fn options_that_would_be_ignored_are_refused() {
    let daemon = Daemon::new();
    for args in [
        "--slurm x",
        "--slurm x --config y",
        "--from x --view y",
        "--from x --socket y",
        "10.0.0.1/8",
    ] {
        assert_eq!(lookup(&daemon, args, "").0, 2, "{args}");
    }
}

#[test]
fn answers_follow_the_table_and_the_rules() {
    let daemon = serving();
    let comment = || {
        validity(&daemon, "2/10.2.0.0/16")["VRPs"]["removed"][0]["filtered_by"][0]["comment"].take()
    };
    assert_eq!(comment(), "ticket 7");
    daemon.write("local.slurm", slurm("ticket 8"));
    wait_until("the new comment", || comment() == "ticket 8");

    assert_eq!(validity(&daemon, "9/11.0.0.0/8")["state"], "not-found");
    daemon.publish(&sample().into_iter().chain([vrp("11.0.0.0/8", 8, 9)]).collect());
    assert_eq!(validity(&daemon, "9/11.0.0.0/8")["state"], "valid");
    fs::remove_file(daemon.path("export.json")).unwrap();
    fs::remove_file(daemon.path(crate::support::daemon::JOURNAL)).unwrap();
    assert_eq!(validity(&daemon, "9/11.0.0.0/8")["state"], "valid");
}

#[test]
fn bad_lines_are_reported_and_the_rest_answered() {
    let daemon = serving();
    let long = [b'1'; 100_000];
    let input = [
        b"10.1.0.0/16 1\r\n\n# routes\n10.0.0.1/8 1\n10.0.0.0/8 x\n10.0.0.0/8\n\xff\x1b 1\n",
        &long[..],
        b"\n10.1.0.0/24\tAS1 # ours\n::/0 7",
    ];
    for place in [DAEMON, FILES] {
        let (code, out, err) = lookup(&daemon, place, input.concat());
        assert_eq!(
            out,
            "10.1.0.0/16 AS1 valid\n10.1.0.0/24 AS1 invalid length\n::/0 AS7 not-found\n"
        );
        assert_eq!((code, err.lines().count()), (1, 6), "{err}");
        for part in
            ["4: 10.0.0.1/8: the prefix has host", "5: x: not an AS", "6: 10", "7: ", "8: longer"]
        {
            assert!(err.contains(&format!("line {part}")) && !err.contains('\x1b'), "{err}");
        }
    }
}

#[test]
fn a_line_is_answered_before_the_next_is_written() {
    let daemon = serving();
    let mut command = Command::new(VRPD);
    command.args(["lookup", "--config"]).arg(daemon.path("vrpd.toml")).stdin(Stdio::piped());
    let mut child = command.stdout(File::create(daemon.path("output")).unwrap()).spawn().unwrap();
    child.stdin.as_ref().unwrap().write_all(b"10.0.0.0/8 1\n").unwrap();
    wait_until("the answer", || {
        fs::read(daemon.path("output")).unwrap() == b"10.0.0.0/8 AS1 valid\n"
    });
    assert!(child.wait().unwrap().success());
}

#[test]
fn the_longest_requests_and_answers_are_split_and_lose_no_route() {
    const HOST: &str = "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128";
    let table: Table = (1..=1005).map(|asn| vrp("10.0.0.0/8", 8, asn)).collect();
    let daemon = Daemon::serving(&table, TCP);
    let line = format!("{HOST} AS4294967295");
    assert_eq!(
        lookup(&daemon, DAEMON, format!("{line}\n").repeat(600)).1,
        format!("{line} not-found\n").repeat(600)
    );

    let first = daemon.get(&format!("/api/v1/validity?routes={}", ["1/10.0.0.0/8"; 9].join(",")));
    assert!((1..9).contains(&first["validated_routes"].as_array().unwrap().len()));
    let input: String = (997..=1005).map(|asn| format!("10.0.0.0/8 {asn}\n")).collect();
    let (_, out, err) = lookup(&daemon, &format!("{DAEMON} --json"), input);
    assert_eq!(out.lines().count(), 9, "{err}");
    for (line, asn) in out.lines().zip(997..) {
        let vrps =
            &serde_json::from_str::<Value>(line).unwrap()["validated_route"]["validity"]["VRPs"];
        assert_eq!(
            (&vrps["matched"][0]["asn"], &vrps["omitted"]),
            (&json!(format!("AS{asn}")), &json!(4))
        );
    }
}

/// Routes at, within, around and beside the VRPs of an export.
fn routes_near(export: &str, count: usize) -> Vec<(IpNet, u32)> {
    #[derive(serde::Deserialize)]
    struct Export {
        roas: Vec<Roa>,
    }
    #[derive(serde::Deserialize)]
    struct Roa {
        prefix: IpNet,
        asn: u32,
    }
    let (Export { roas }, mut random) =
        (serde_json::from_str(export).unwrap(), fastrand::Rng::with_seed(6811));
    let route = |_| {
        let [roa, other] = [(); 2].map(|()| &roas[random.usize(..roas.len())]);
        let len = roa
            .prefix
            .prefix_len()
            .saturating_add_signed([0, 0, 0, 1, 2, 8, -1, -4][random.usize(..8)]);
        let addr = if random.bool() { roa.prefix.network() } else { roa.prefix.broadcast() };
        let prefix = IpNet::new_assert(addr, len.min(roa.prefix.max_prefix_len())).trunc();
        (prefix, if random.u8(..4) == 0 { other.asn } else { roa.asn })
    };
    (0..count).map(route).collect()
}

#[test]
#[ignore = "needs the third-party data"]
fn rtrlib_agrees_on_100_000_routes_over_the_global_table() {
    let export = freshened(GLOBAL[0]);
    let routes = routes_near(&export, 100_000);
    let daemon = Daemon::serving(&sample(), TCP);
    daemon.publish_json(&export);

    let mut rov = Process::new("rtr-tools");
    let line =
        |(prefix, asn): &(IpNet, u32)| format!("{} {} {asn}\n", prefix.addr(), prefix.prefix_len());
    rov.write("routes", &routes.iter().map(line).collect::<String>());
    let mut command = rov.command("rpki-rov");
    command.args(["127.0.0.1", &daemon.address("tcp").port().to_string()]);
    rov.spawn(command.stdin(File::open(rov.path("routes")).unwrap()));
    // It takes the end of its input for an error.
    wait_for("rpki-rov to end", || rov.succeeded());
    let lines = BufReader::new(File::open(rov.path("stdout")).unwrap()).lines().map(Result::unwrap);
    let states = ["valid", "not-found", "invalid"];
    let expected: Vec<_> = lines
        .filter_map(|line| Some(states[line.rsplit_once('|')?.1.parse::<usize>().unwrap()]))
        .collect();
    assert_eq!(expected.len(), routes.len());
    for state in states {
        assert!(
            expected.iter().filter(|&&other| other == state).count() > 5000,
            "too few are {state}"
        );
    }

    let input: String = routes.iter().map(|(prefix, asn)| format!("{prefix} {asn}\n")).collect();
    for place in [DAEMON, "--from export.json"] {
        let (code, out, err) = lookup(&daemon, place, &input);
        assert_eq!((code, out.lines().count()), (0, routes.len()), "{err}");
        for ((line, state), (prefix, asn)) in out.lines().zip(&expected).zip(&routes) {
            assert!(
                line.starts_with(&format!("{prefix} AS{asn} {state}")),
                "{line}, but rtrlib says {state}"
            );
        }
    }
}
