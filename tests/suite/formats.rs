//! Validators' exports, from the file to the router.

use std::fs;
use std::process::Command;

use crate::support::daemon::{Daemon, SOURCE, TCP};
use crate::support::export::{self, Table, aspa, numbered, vrp};
use crate::support::run;

fn serving(content: impl AsRef<[u8]>, keys: &str) -> Daemon {
    let mut daemon = Daemon::new();
    daemon.write("export.json", content);
    daemon.configure(&format!("{TCP}{SOURCE}max-age = 'off'\ncheck-expiry = false\n{keys}"));
    daemon.start();
    daemon.wait_for_table();
    daemon
}

#[test]
#[ignore = "needs the third-party data"]
fn every_third_party_export_loads_with_its_counts() {
    let expected = [
        ("global-20181017.ripe-validator.csv", [60_716, 0, 0, 0]),
        ("global-20190304.routinator.csv", [76_803, 0, 0, 0]),
        ("global-20250720T0931.rpki-client.json.bz2", [723_521, 2, 100, 0]),
        ("global-20250720T1001.rpki-client.json.bz2", [723_524, 2, 100, 0]),
        ("peer-routinator-111.csvext", [1, 0, 0, 0]),
        ("peer-routinator-111.json", [1, 0, 1, 2]),
        ("peer-routinator-111.jsonext", [1, 0, 1, 2]),
        ("peer-rtrtr-rpki-client.json", [2, 1, 0, 0]),
        ("peer-stayrtr-test.json", [19, 3, 2, 0]),
        ("ripe-prepdev-20230504.rpki-client.json.gz", [424_223, 0, 6647, 0]),
    ];
    assert_eq!(fs::read_dir(export::data("vrps")).unwrap().count(), expected.len());
    for (name, counts) in expected {
        let path = export::data("vrps").join(name);
        let content = match name.ends_with(".bz2") {
            true => run(Command::new("bzip2").arg("-dc").arg(path), "bzip2").into_bytes(),
            false => fs::read(path).unwrap(),
        };
        let status = serving(content, "").status();
        let (view, skipped) = (&status["views"][0], &status["sources"][0]["skipped"]["count"]);
        let found = [&view["vrps"], &view["router_keys"], &view["aspas"], skipped];
        assert_eq!(found.map(|count| count.as_u64().unwrap()), counts, "{name}");
    }
}

#[test]
fn report_10_a_duplicate_reaches_routers_once() {
    let daemon = serving(
        "ASN,IP Prefix,Max Length,Trust Anchor\nAS1,2001:db8::/32,32,one\nAS2,2001:db8::/32,32,one\n\
         1,2001:DB8:0::/32,,other\nAS1,2001:db8::/32,32,one\n",
        "",
    );
    // The model router fails on a duplicate announcement.
    let expected = Table::from([vrp("2001:db8::/32", 32, 1), vrp("2001:db8::/32", 32, 2)]);
    assert_eq!(daemon.router(2).load(), &expected);
}

#[test]
fn report_13_default_routes_and_as0_are_served() {
    let table =
        Table::from([vrp("0.0.0.0/0", 0, 64496), vrp("0.0.0.0/0", 32, 0), vrp("::/0", 128, 0)]);
    assert_eq!(serving(export::json(&table), "").router(2).load(), &table);
}

#[test]
fn report_14_host_bits_and_impossible_lengths_are_counted_and_not_served() {
    let bad = [vrp("192.0.2.1/24", 24, 1), vrp("192.0.2.0/24", 23, 1), vrp("192.0.2.0/24", 33, 1)];
    let good = numbered(0..30);
    let daemon = serving(export::json(bad.iter().chain(&good)), "");
    assert_eq!(daemon.router(2).load(), &good);
    assert_eq!(daemon.status()["sources"][0]["skipped"]["count"], 3);
    daemon.wait_for_log("roas[0]: prefix \"192.0.2.1/24\": the prefix has host bits set");
}

#[test]
fn report_29_providers_are_united_and_sorted_with_as0_only_alone() {
    let aspas = [aspa(1, &[9, 0, 7, 9]), aspa(2, &[0]), aspa(1, &[8]), aspa(1, &[0]), aspa(3, &[])];
    let vrps = numbered(0..10);
    let daemon = serving(export::json(aspas.iter().chain(&vrps)), "");
    assert_eq!(
        daemon.router(2).load(),
        &(&vrps | &Table::from([aspa(1, &[7, 8, 9]), aspa(2, &[0])]))
    );
}

#[test]
fn route_objects_are_served_on_request() {
    let daemon = serving("route: 192.0.2.0/24\norigin: AS64496\nsource: TEST\n", "format = 'rpsl'");
    assert_eq!(daemon.router(2).load(), &Table::from([vrp("192.0.2.0/24", 24, 64496)]));
}
