//! Views, and the SLURM that each applies.

use super::*;
use crate::support::certs::Authority;
use crate::support::daemon::SOURCE;
use crate::support::export::numbered;
use crate::support::router::State;
use crate::support::web::{Reply, Web};

fn asserting(table: &Table) -> String {
    let assertions: Vec<_> = vrps(table)
        .map(|(asn, prefix, max)| json!({"asn": asn, "prefix": prefix, "maxPrefixLength": max}))
        .collect();
    json!({
        "slurmVersion": 1,
        "validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": []},
        "locallyAddedAssertions": {"prefixAssertions": assertions, "bgpsecAssertions": []},
    })
    .to_string()
}

#[test]
fn each_view_has_its_own_sources_slurm_and_serials() {
    let mut daemon = Daemon::new();
    daemon.write_export(&numbered([1]));
    daemon.write("lab.json", made_at(now(), &numbered([2])));
    daemon.write("private.slurm", asserting(&numbered([3])));
    daemon.write("customers.slurm", asserting(&numbered([4])));
    let view = "[[view]]\nname = 'customers'\nsources = ['export']\nslurm = ['customers.slurm']";
    let lab = source("lab", "lab.json");
    start(
        &mut daemon,
        &format!("slurm = ['private.slurm']\n{SOURCE}{lab}{view}\n{TCP}view = 'customers'"),
    );
    let tables = [numbered([1, 4]), numbered([1, 2, 3])];
    let [mut customer, mut own] = [0, 1].map(|listener| {
        assert_eq!(wait_for("a table", || served_by(&daemon, listener)), tables[listener]);
        let mut router = Router::new(connect(daemon.addresses("tcp")[listener]), 2);
        router.load();
        router
    });
    let place = |state: &State| (state.session, state.serial);
    let before = place(&customer.state);
    assert_ne!(before, place(&own.state));
    daemon.write("lab.json", made_at(now(), &numbered([5])));
    wait_until("the change", || !own.sync().announced.is_empty());
    customer.sync();
    assert_eq!((place(&customer.state), &own.state.table), (before, &numbered([1, 3, 5])));
}

#[test]
fn assertions_are_not_served_alone() {
    let mut daemon = Daemon::new();
    daemon.write("local.slurm", asserting(&numbered([9])));
    start(&mut daemon, &format!("slurm = ['local.slurm']\n{SOURCE}"));
    wait_for_error(&daemon, "export.json");
    assert_eq!(served(&daemon), None);
    daemon.write("export.json", made_at(now() - DAY + 4, &numbered([1])));
    wait_to_serve(&daemon, &numbered([1, 9]));
    let mut router = daemon.router(2);
    router.load();
    wait_until("No Data Available", || served(&daemon).is_none());
    assert_eq!(Table::from_iter(router.sync().withdrawn), numbered([1, 9]));
}

#[test]
fn a_view_without_sources_serves_its_assertions() {
    let mut daemon = Daemon::new();
    daemon.write("local.slurm", asserting(&numbered([9])));
    start(
        &mut daemon,
        &format!("{SOURCE}[[view]]\nname = 'default'\nsources = []\nslurm = ['local.slurm']"),
    );
    wait_to_serve(&daemon, &numbered([9]));
}

#[test]
fn slurm_is_followed_at_an_https_url_and_the_last_good_set_stays() {
    let (ca, mut daemon) = (Authority::new("ca"), Daemon::new());
    let web = Web::https(ca.issue("127.0.0.1").server(None));
    web.set("/slurm", Reply::ok(asserting(&numbered([8]))));
    daemon.write("ca.pem", ca.pem());
    daemon.write_export(&numbered([1]));
    let options = "[slurm-options]\nrefresh = '1s'\nca-file = 'ca.pem'";
    start(
        &mut daemon,
        &format!("slurm = ['{}?token=secret']\n{options}\n{SOURCE}", web.url("/slurm")),
    );
    daemon.wait_for_table();
    assert_eq!(served(&daemon), Some(numbered([1, 8])));
    web.set("/slurm", Reply::ok(asserting(&numbered([9]))));
    wait_to_serve(&daemon, &numbered([1, 9]));
    web.set("/slurm", Reply::new(503, ""));
    daemon.wait_for_log("503 Service Unavailable");
    daemon.write_export(&numbered([2]));
    wait_to_serve(&daemon, &numbered([2, 9]));
    assert!(!format!("{} {}", daemon.log(), daemon.status()).contains("secret"));
}

#[test]
fn slurm_over_plain_http_needs_consent() {
    let (web, mut daemon) = (Web::http(), Daemon::new());
    web.set("/slurm", Reply::ok(asserting(&numbered([9]))));
    daemon.write_export(&numbered([1]));
    let config = format!("slurm = ['{}']\n{SOURCE}", web.url("/slurm"));
    daemon.configure(&format!("{config}{TCP}"));
    daemon.spawn();
    assert_eq!(daemon.wait_for_exit().code(), Some(1));
    assert!(daemon.log().contains("allow-http") && web.served().is_empty(), "{}", daemon.log());
    start(&mut daemon, &format!("{config}[slurm-options]\nallow-http = true"));
    wait_to_serve(&daemon, &numbered([1, 9]));
}
