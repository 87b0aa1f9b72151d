//! What configuration management, editors, log collectors and terminals expect.

use serde_json::Value;

use super::{says, shell};
use crate::support::daemon::{Daemon, SOURCE, SSH, TCP};
use crate::support::export::sample;
use crate::support::ssh;

#[test]
fn included_files_add_tables_and_name_their_faults() {
    let mut daemon = Daemon::new();
    shell(&daemon, "mkdir conf.d; echo junk >conf.d/a.toml.dpkg-old", 0);
    daemon.write_export(&sample());
    daemon.write("conf.d/a.toml", SOURCE.replace("export.json", "../export.json"));
    daemon.configure(&format!("include = ['conf.d/*.toml']\n[rtr]\n{TCP}"));
    daemon.start();
    assert_eq!(*daemon.router(2).load(), sample());
    for (text, code, part) in [
        ("[rtr]", 1, "b.toml: [rtr] is in"),
        ("user = 'a'", 1, "b.toml: user belongs in the main file"),
        ("\n[[router]]\nnme = 'a'", 1, "b.toml, line 3"),
        ("[[router]]\nname = 'a'\naddresses = ['10.0.0.1']", 0, "router a: added"),
    ] {
        daemon.write("conf.d/b.toml", text);
        says(&daemon, "vrpd reload -c vrpd.toml", code, &[part]);
    }
}

#[test]
fn listeners_take_usual_addresses_a_device_and_a_dscp() {
    let listen =
        "[[listen]]\ntransport = 'tcp'\naddress = 'localhost:0'\ndevice = 'lo'\ndscp = 'cs6'\n";
    let mut daemon = Daemon::serving(&sample(), listen);
    let mut router = daemon.router(2);
    assert_eq!(*router.load(), sample());
    let port = daemon.address("tcp").port();
    says(
        &daemon,
        &format!("ss -Htn --tos state established sport = :{port}"),
        0,
        &["127.0.0.1%lo", "tos:0xc0"],
    );
    daemon.configure(&format!("{}{SOURCE}", listen.replace("'lo'", "'nosuch0'")));
    says(&daemon, "vrpd reload -c vrpd.toml", 1, &["device nosuch0"]);
    for (address, shown) in [(":323", ":323"), ("[fe80::1%lo]:323", "[fe80::1%1]:323")] {
        let line =
            format!("vrpd check --source export.json --state-dir other --listen '{address}'");
        says(&daemon, &line, 0, &[shown]);
    }
}

#[test]
fn the_schema_takes_the_shipped_files_and_no_mistake() {
    let dir = Daemon::new();
    let validate = "/usr/bin/python3 -c 'import json, jsonschema, sys, tomllib; \
                    jsonschema.validate(tomllib.load(sys.stdin.buffer), json.load(open(\"schema\")))'";
    shell(&dir, "vrpd schema >schema", 0);
    for file in ["vrpd.toml", "replicas/replica.toml"] {
        shell(&dir, &format!("{validate} <{}/contrib/{file}", env!("CARGO_MANIFEST_DIR")), 0);
    }
    for text in ["[rtr]\nrety = '1m'", "[rtr]\nretry = 60", &TCP.replace("tcp", "udp")] {
        dir.write("bad", text);
        says(&dir, &format!("{validate} <bad"), 1, &["ValidationError"]);
    }
    let page = "vrpd manual man/man1 && cat man/man5/vrpd.toml.5 man/man1/vrpd-reload.1";
    says(&dir, page, 0, &["max\\-shrink", "vrpd reload \\-\\-dry\\-run"]);
}

#[test]
fn json_logs_keep_text_as_text() {
    let entry =
        "[log]\nformat = 'json'\n[[router]]\nname = \"a\\\"}\\n{\"\naddresses = ['127.0.0.1']\n";
    let daemon = Daemon::serving(&sample(), &format!("{entry}{TCP}"));
    daemon.router(2).load();
    daemon.wait_for_log("closed by the router");
    let lines = Vec::from_iter(
        daemon.log().lines().map(|line| serde_json::from_str::<Value>(line).expect(line)),
    );
    assert!(lines.iter().all(|line| line["time"].is_string() && line["level"].is_string()));
    assert!(lines.iter().any(|line| line["message"].as_str().unwrap().contains("a\"}\\n{")));
}

#[test]
fn tables_and_help_fit_80_columns() {
    let name = "a-long-name.".repeat(6);
    let config = format!("[[router]]\nname = '{name}'\naddresses = ['127.0.0.1']\n{TCP}{SSH}");
    let (daemon, _) = ssh::serving(&sample(), &config);
    let mut router = daemon.router(2);
    router.load();
    let commands = "status sessions connections check changes 'lookup 192.0.2.0/24 1'";
    let tables = format!(
        "export COLUMNS=80; for words in {commands}; do vrpd $words -c vrpd.toml; done; true"
    );
    let tables = says(&daemon, &tables, 0, &[&name, "host key ssh-ed25519 SHA256:", "1 ASPA "]);
    let help = "vrpd -h; for name in $(vrpd -h | grep -o '^  [a-z-]*' | grep -v ' -\\|help'); do vrpd $name --help; done";
    for line in (tables + &shell(&daemon, help, 0)).lines() {
        assert!(line.chars().count() <= 80, "{line}");
    }
}
