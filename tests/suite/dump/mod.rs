//! `vrpd dump` and `vrpd diff`.

mod changes;
mod filters;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::pty::{self, OpenptFlags};
use serde_json::{Value, json};

use crate::support::daemon::{Daemon, SSH, TCP, VRPD};
use crate::support::export::{self, Table, numbered, sample, visible, vrp};
use crate::support::{ssh, wait_until};

const SAMPLE: &str = "\
+ 192.0.2.0/24-24 AS64496
+ 198.51.100.0/24-26 AS64497
+ 203.0.113.0/24-32 AS0
+ 2001:db8::/32-48 AS64496
+ 2001:db8:1::/48-48 AS4200000000
+ key 0101010101010101010101010101010101010101 AS64496
+ aspa AS64496 providers AS64500 AS64501
";

/// A directory with `export.json` and `empty.json`.
fn holding(table: &Table) -> Daemon {
    let dir = Daemon::new();
    dir.write_export(table);
    dir.write("empty.json", export::json([]));
    dir
}

fn command(dir: &Daemon, args: &str) -> Command {
    let mut command = Command::new(VRPD);
    command.current_dir(dir.dir()).args(args.split(' '));
    command
}

/// Standard output and standard error of a run that must end with `code`.
#[track_caller]
fn vrpd(dir: &Daemon, args: &str, code: i32) -> (String, String) {
    let output = command(dir, args).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(code), "vrpd {args}: {out}{err}");
    (out, err)
}

#[track_caller]
fn dump(dir: &Daemon, args: &str) -> String {
    vrpd(dir, &format!("dump {args}"), 0).0
}

fn url(daemon: &Daemon) -> String {
    format!("tcp://{}", daemon.address("tcp"))
}

fn without_comments(text: &str) -> String {
    text.split_inclusive('\n').filter(|line| !line.starts_with('#')).collect()
}

/// What `dump` prints as JSON, in the form of `SAMPLE`.
#[track_caller]
fn records(dir: &Daemon, args: &str) -> String {
    dir.write("dumped.json", dump(dir, args));
    dir.write("empty.json", export::json([]));
    without_comments(&vrpd(dir, "diff empty.json dumped.json --ignore-age", 1).0)
}

fn sample_lines(numbers: &[usize]) -> String {
    numbers.iter().map(|&at| SAMPLE.split_inclusive('\n').nth(at).unwrap()).collect()
}

#[test]
fn what_vrpd_reads_comes_back_the_same() {
    let dir = holding(&sample());
    assert_eq!(records(&dir, "export.json"), SAMPLE);
    let roas = |args| serde_json::from_str::<Value>(&dump(&dir, args)).unwrap()["roas"].take();
    for format in ["csv", "rpsl", "slurm"] {
        let (text, notes) = vrpd(&dir, &format!("dump export.json -f {format}"), 0);
        assert_eq!(notes.contains("no place for ASPAs; left out 1"), format != "slurm");
        dir.write(format, text);
    }
    assert_eq!(roas("csv"), roas("export.json"));
    assert_eq!(records(&dir, "rpsl --input-format rpsl"), sample_lines(&[0, 1, 2, 3, 4]));
    assert_eq!(records(&dir, "empty.json --slurm slurm"), SAMPLE);

    dir.write("bare.csv", "AS64496,192.0.2.0/24,24\n");
    dir.write("csv", dump(&dir, "bare.csv -f csv"));
    assert_eq!(roas("csv"), json!([{ "asn": 64496, "prefix": "192.0.2.0/24", "maxLength": 24 }]));
    dir.write("slurm", dump(&dir, "bare.csv -f slurm"));
    assert_eq!(records(&dir, "empty.json --slurm slurm"), sample_lines(&[0]));
}

#[test]
fn selects_by_origin_and_prefix_after_slurm() {
    let dir = holding(&sample());
    for (selection, lines) in [
        ("--asn AS64496", &[0, 3, 5, 6][..]),
        ("--asn 0,64497", &[1, 2]),
        ("--prefix 2001:db8::/33", &[4]),
        ("--prefix 2001:db8::/33 --covering", &[3, 4]),
        ("--prefix 0.0.0.0/0 --asn 64496", &[0]),
    ] {
        assert_eq!(
            records(&dir, &format!("export.json {selection}")),
            sample_lines(lines),
            "{selection}"
        );
    }
    let slurm = json!({
        "slurmVersion": 1,
        "validationOutputFilters": { "prefixFilters": [{ "asn": 64497 }], "bgpsecFilters": [] },
        "locallyAddedAssertions": {
            "prefixAssertions": [{ "asn": 64497, "prefix": "10.0.0.0/8" }, { "asn": 1, "prefix": "10.0.0.0/8" }],
            "bgpsecAssertions": [],
        },
    });
    dir.write("slurm", slurm.to_string());
    assert_eq!(records(&dir, "export.json --slurm slurm --asn 64497"), "+ 10.0.0.0/8-8 AS64497\n");
    vrpd(&dir, "dump export.json --prefix 192.0.2.1/24", 2);
}

#[test]
fn age_expiry_and_bad_entries_count_as_in_serve() {
    let dir = Daemon::new();
    dir.write("old.json", export::json_lasting(&sample(), Duration::ZERO));
    assert!(vrpd(&dir, "dump old.json", 1).1.contains("has expired"));
    assert_eq!(records(&dir, "old.json --ignore-age"), SAMPLE);

    let good = "AS64496,192.0.2.0/24,24,ta,4000000000\n".repeat(20);
    dir.write(
        "mixed.csv",
        format!("{good}AS1,10.0.0.0/8,8,ta,1000000000\nAS1,10.0.0.1/8,8,ta,4000000000\n"),
    );
    assert_eq!(records(&dir, "mixed.csv"), sample_lines(&[0]));
    assert!(vrpd(&dir, "dump mixed.csv", 0).1.contains("line 22"));
}

#[test]
fn names_from_the_input_stay_text() {
    let dir = Daemon::new();
    let names =
        ["=1+1", "@SUM(A1)", "-2", "+2", "\t=1", "a\",b;c", "a\n\nroute: 10.0.0.0/8\norigin: AS1"];
    let roas = names.map(|ta| json!({ "asn": 64496, "prefix": "192.0.2.0/24", "ta": ta }));
    dir.write("in.json", json!({ "roas": roas }).to_string());
    let csv = dump(&dir, "in.json -f csv");
    assert_eq!(csv.lines().count(), names.len() + 1);
    for line in csv.lines() {
        assert_eq!(line.split(',').count(), 5, "{line}");
        assert!(!line.contains(['=', '@', '+', '"', ';', '\t']) && !line.contains(",-"), "{line}");
    }
    dir.write("rpsl", dump(&dir, "in.json -f rpsl"));
    assert_eq!(records(&dir, "rpsl --input-format rpsl"), sample_lines(&[0]));
    assert_eq!(records(&dir, "in.json"), sample_lines(&[0]));
    for format in ["slurm", "bird", "openbgpd", "ios", "junos"] {
        let text = dump(&dir, &format!("in.json -f {format}"));
        assert!(text.matches("192.0.2.0/24").count() == 1 && !text.contains("10.0.0.0"), "{text}");
    }
}

#[test]
fn reads_a_cache_over_ssh_and_keeps_its_options_from_a_file() {
    let (daemon, key) = ssh::serving(&sample(), SSH);
    let from = format!("ssh://rpki@{} --ssh-key {}", daemon.address("ssh"), key.path.display());
    assert!(vrpd(&daemon, &format!("dump {from}"), 1).1.contains("--host-key"));
    crate::peers::Cache::ssh(&daemon, &key);
    assert_eq!(records(&daemon, &format!("{from} --known-hosts known_hosts")), SAMPLE);
    vrpd(&daemon, &format!("diff export.json {from} --known-hosts known_hosts"), 0);
}

#[test]
fn diff_leaves_out_only_what_a_side_cannot_carry() {
    let daemon = Daemon::serving(&sample(), TCP);
    let cache = url(&daemon);
    assert_eq!(
        vrpd(&daemon, &format!("diff export.json {cache}"), 0),
        (String::new(), String::new())
    );
    let (_, notes) = vrpd(&daemon, &format!("diff export.json {cache} --max-version 1"), 0);
    assert_eq!(notes, format!("vrpd: 1 ASPAs are not compared: {cache} speaks version 1\n"));

    daemon.write("csv", dump(&daemon, "export.json -f csv"));
    let (out, _) = vrpd(&daemon, &format!("diff csv {cache} --json"), 0);
    assert_eq!(
        serde_json::from_str::<Value>(&out).unwrap()["not_compared"],
        json!(["bgpsec_keys", "aspas"])
    );

    daemon.write("emptied.json", export::json(&visible(&sample(), 0)));
    let (out, notes) = vrpd(&daemon, "diff emptied.json export.json", 1);
    assert_eq!((without_comments(&out), notes), (sample_lines(&[5, 6]), String::new()));
    assert!(vrpd(&daemon, "diff export.json missing.json", 2).1.contains("missing.json"));
}

#[test]
fn a_closed_pipe_is_quiet_and_a_full_disk_is_not() {
    let dir = holding(&numbered(0..20_000));
    for (args, closed, full) in [
        ("dump export.json", 0, 1),
        ("dump export.json -f slurm", 0, 1),
        ("dump export.json --follow", 0, 1),
        ("diff export.json empty.json", 1, 2),
    ] {
        let mut child =
            command(&dir, args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(closed), &b""[..]), "{args}");

        let output =
            command(&dir, args).stdout(File::create("/dev/full").unwrap()).output().unwrap();
        assert_eq!(output.status.code(), Some(full), "{args}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains("cannot write to standard output")
        );
    }
}

#[test]
fn only_a_terminal_shows_progress() {
    let (dir, cache) = (Daemon::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let args = format!("dump tcp://{} --max-version 0 -f csv", cache.local_addr().unwrap());
    let mut master = File::from(
        pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap(),
    );
    pty::unlockpt(&master).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(
        &master,
        OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC,
    )
    .unwrap();
    rustix::fs::fcntl_setfl(&master, rustix::fs::OFlags::NONBLOCK).unwrap();

    let runs =
        [Stdio::from(File::create(dir.path("stderr")).unwrap()), terminal.into()].map(|stderr| {
            let child = command(&dir, &args).stdout(Stdio::piped()).stderr(stderr).spawn().unwrap();
            let (mut stream, _) = cache.accept().unwrap();
            stream.read_exact(&mut [0; 8]).unwrap();
            let cache_response = [0, 3, 0, 1, 0, 0, 0, 8];
            let prefix = [0, 4, 0, 0, 0, 0, 0, 20, 1, 24, 24, 0, 192, 0, 2, 0, 0, 0, 0, 1];
            stream.write_all(&[&cache_response[..], &prefix].concat()).unwrap();
            (child, stream)
        });
    let mut shown = Vec::new();
    let mut screen = || {
        let _ = master.read_to_end(&mut shown);
        String::from_utf8_lossy(&shown).into_owned()
    };
    wait_until("the progress line", || screen().contains(", 1 records) tcp://"));
    for (child, mut stream) in runs {
        stream.write_all(&[0, 7, 0, 1, 0, 0, 0, 12, 0, 0, 0, 1]).unwrap();
        assert!(
            child.wait_with_output().unwrap().stdout.ends_with(b"\nAS1,192.0.2.0/24,24,N/A,\n")
        );
    }
    wait_until("the line to be wiped", || screen().ends_with("    \r"));
    assert_eq!(fs::read(dir.path("stderr")).unwrap(), b"");
}

#[test]
fn diff_compares_route_objects_with_an_export() {
    let dir = holding(&Table::from([vrp("192.0.2.0/24", 24, 64496)]));
    dir.write("irr", dump(&dir, "export.json -f rpsl"));
    vrpd(&dir, "diff export.json irr --format-b rpsl", 0);
    let (changes, _) = vrpd(&dir, "diff irr empty.json --format-a rpsl", 1);
    assert_eq!(without_comments(&changes), "- 192.0.2.0/24-24 AS64496\n");
}

#[test]
fn each_customer_is_written_once_and_never_as_its_own_provider_in_slurm() {
    let dir = Daemon::new();
    let aspa = |customer: u32, providers: &[u32], expires: u32| json!({ "customer_asid": customer, "providers": providers, "expires": 4_000_000_000 + expires });
    let aspas = [
        aspa(1, &[0], 1),
        aspa(1, &[2], 2),
        aspa(1, &[2, 3], 3),
        aspa(1, &[4], 4),
        aspa(5, &[5], 5),
    ];
    dir.write("in.json", json!({ "roas": [], "aspas": aspas }).to_string());
    let written: serde_json::Value = serde_json::from_str(&dump(&dir, "in.json")).unwrap();
    assert_eq!(written["aspas"], json!([aspa(1, &[2, 3, 4], 3), aspa(5, &[5], 5)]));
    dir.write("out.slurm", dump(&dir, "in.json -f slurm"));
    dir.write("empty.json", export::json([]));
    let expected = "+ aspa AS1 providers AS2 AS3 AS4\n+ aspa AS5 providers AS0\n";
    dir.write("again.json", dump(&dir, "empty.json --slurm out.slurm"));
    assert_eq!(records(&dir, "again.json"), expected);
}

/// The records of the draft's example give its three states, byte for byte.
#[test]
#[ignore = "needs the third-party data"]
fn ccr_has_the_hashes_of_the_drafts_test_vector() {
    let decoded = fs::read_to_string(export::data("ccr/example.decoded.txt")).unwrap();
    let (mut roas, mut aspas, mut keys) = (vec![], vec![], vec![]);
    for line in decoded.lines().rev().map(|line| line.replace([':', ','], ": ")) {
        let number = |text: &str| text.trim_end_matches(':').parse::<u32>().unwrap();
        match &line.split_whitespace().collect::<Vec<_>>()[..] {
            ["customer:", customer, _, providers @ ..] => {
                let providers: Vec<_> = providers.iter().map(|asn| number(asn)).collect();
                aspas.push(json!({"customer_asid": number(customer), "providers": providers}));
            }
            ["asid:", asn, _, ski, _, key] => {
                keys.push(json!({"asn": number(asn), "ski": ski, "pubkey": key}))
            }
            [prefix @ .., "AS", asn] => {
                let prefix = prefix.concat();
                let (prefix, max) =
                    prefix.split_once('-').unwrap_or((&prefix, prefix.split_once('/').unwrap().1));
                roas.push(json!({"asn": number(asn), "prefix": prefix, "maxLength": number(max)}));
            }
            _ => {}
        }
    }
    let dir = Daemon::new();
    dir.write(
        "export.json",
        json!({"roas": roas, "aspas": aspas, "bgpsec_keys": keys}).to_string(),
    );
    let output = command(&dir, "dump export.json --format ccr").output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    let hashes: Vec<_> = said.lines().filter_map(|line| line.split_once("hash: ")).collect();
    assert!(hashes.len() == 3 && hashes.iter().all(|(_, hash)| decoded.contains(hash)), "{said}");

    let fields = |file: &str| {
        let mut openssl = Command::new("openssl");
        let text = crate::support::run(
            openssl.args(["asn1parse", "-inform", "DER", "-in", file]),
            "openssl",
        );
        text.lines()
            .map(|line| line.rsplit_once("  :").map_or("", |(_, value)| value).to_owned())
            .collect::<Vec<_>>()
    };
    dir.write("ours.ccr", &output.stdout);
    let ours = fields(dir.dir().join("ours.ccr").to_str().unwrap());
    assert_eq!(ours[..6], fields(export::data("ccr/example.ccr").to_str().unwrap())[..6]);
}
