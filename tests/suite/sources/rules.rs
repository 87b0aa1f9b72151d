//! The rules for what a view serves, in a real daemon. The library's simulation has their other
//! cases.

use rustix::process::Signal;

use super::*;
use crate::slurm::slurm;
use crate::support::daemon::SOURCE;
use crate::support::export::{self, numbered, vrp};
use crate::support::web::{Reply, Web};
use crate::torture::clock;

fn filtering(asns: &[u32]) -> String {
    slurm(&asns.iter().map(|asn| ("prefixFilters", json!({"asn": asn}))).collect::<Vec<_>>())
}

fn of_asns(asns: &[u32]) -> Table {
    asns.iter().map(|&asn| vrp("192.0.2.0/24", 24, asn)).collect()
}

#[track_caller]
fn reload(daemon: &mut Daemon, config: &str) {
    daemon.configure(&format!("{config}\n{TCP}"));
    let (code, body) = daemon.request("POST", "/reload");
    assert_eq!(code, 200, "{body}");
}

#[test]
fn a_supplement_is_added_but_neither_blocks_a_failover_nor_is_served_alone() {
    let mut daemon = Daemon::new();
    daemon.write("global.json", made_at(now(), &numbered([1])));
    daemon.write("backup.json", made_at(now(), &numbered([2])));
    daemon.write("lab.json", made_at(now(), &numbered([9])));
    let lab = source("lab", "lab.json") + "supplement = true";
    let backup = source("backup", "backup.json") + "preference = 200";
    start(&mut daemon, &[source("global", "global.json"), lab, backup].concat());
    wait_to_serve(&daemon, &numbered([1, 9]));
    daemon.write("global.json", made_at(now() - DAY + 3, &numbered([1])));
    wait_to_serve(&daemon, &numbered([2, 9]));
    daemon.write("lab.json", made_at(now(), &Table::new()));
    wait_to_serve(&daemon, &numbered([2]));
    daemon.write("lab.json", made_at(now(), &numbered([8])));
    daemon.write("backup.json", made_at(now() - DAY + 3, &numbered([2])));
    wait_until("No Data Available", || served(&daemon).is_none());
    assert_eq!(daemon.request("GET", "/readyz").0, 503);
}

#[test]
fn a_renamed_or_replaced_source_that_is_down_stays_subject_to_expiry_and_slurm() {
    for is_replaced in [false, true] {
        let (web, mut daemon) = (Web::http(), Daemon::new());
        let parts = [(&of_asns(&[1, 2]), "a", now() + DAY), (&of_asns(&[3]), "a", now() + 5)];
        web.set("/old", Reply::ok(dated(now(), &parts)));
        daemon.write("local.slurm", filtering(&[]));
        let config =
            |name, path| format!("slurm = ['local.slurm']\n{}", source(name, &web.url(path)));
        start(&mut daemon, &config("old", "/old"));
        wait_to_serve(&daemon, &of_asns(&[1, 2, 3]));
        web.set("/old", Reply::new(503, ""));
        reload(&mut daemon, &config("new", if is_replaced { "/new" } else { "/old" }));
        daemon.write("local.slurm", filtering(&[2]));
        wait_to_serve(&daemon, &of_asns(&[1]));
        daemon.restart(Signal::KILL);
        assert_eq!(served(&daemon), Some(of_asns(&[1])));
        assert_eq!(first_source(&daemon)["state"], if is_replaced { "no-data" } else { "fresh" });
    }
}

#[test]
fn a_slurm_url_that_is_down_holds_up_no_local_edit() {
    let (web, mut daemon) = (Web::http(), Daemon::new());
    web.set("/slurm", Reply::ok(filtering(&[1])));
    daemon.write("local.slurm", filtering(&[]));
    daemon.write_export(&of_asns(&[1, 2, 3, 4]));
    let url = web.url("/slurm");
    let config =
        format!("slurm = ['local.slurm', '{url}']\n[slurm-options]\nallow-http = true\n{SOURCE}");
    start(&mut daemon, &config);
    wait_to_serve(&daemon, &of_asns(&[2, 3, 4]));
    web.set("/slurm", Reply::new(503, ""));
    reload(&mut daemon, &config);
    daemon.write("local.slurm", filtering(&[2]));
    wait_to_serve(&daemon, &of_asns(&[3, 4]));
    web.set("/slurm", Reply::ok("<html>log in first</html>"));
    daemon.restart(Signal::TERM);
    daemon.write("local.slurm", filtering(&[3]));
    wait_to_serve(&daemon, &of_asns(&[2, 4]));
    daemon.write("local.slurm", "{broken");
    assert_eq!(daemon.request("POST", "/reload").0, 400);
}

#[test]
fn nothing_is_held_on_a_first_load_or_after_a_withdrawal() {
    let mut daemon = Daemon::new();
    daemon.write_export(&Table::new());
    start(&mut daemon, SOURCE);
    wait_to_serve(&daemon, &Table::new());
    daemon.write("export.json", made_at(now() - DAY + 4, &numbered(0..1200)));
    wait_to_serve(&daemon, &numbered(0..1200));
    wait_until("No Data Available", || served(&daemon).is_none());
    daemon.write_export(&numbered(0..500));
    wait_to_serve(&daemon, &numbered(0..500));
}

#[test]
fn only_a_short_list_may_become_empty_with_allow_empty() {
    let mut daemon = Daemon::new();
    daemon.write_export(&numbered(0..99));
    start(&mut daemon, &format!("{SOURCE}allow-empty = true"));
    daemon.wait_for_table();
    daemon.publish(&Table::new());
    daemon.publish(&numbered(0..100));
    daemon.write_export(&Table::new());
    daemon.wait_for_log("empties the source");
    assert_eq!(served(&daemon), Some(numbered(0..100)));
}

#[test]
fn data_that_was_read_under_a_slow_clock_is_fresh_once_the_clock_is_right() {
    for export in
        [export::json(&numbered([1])), made_at(now(), &numbered([1])), csv(&numbered([1]))]
    {
        let (web, mut daemon) = (Web::http(), Daemon::new());
        web.set("/vrps", Reply::ok(export).without("Last-Modified"));
        daemon.configure(&format!("{}refresh = '1h'\n{TCP}", source("web", &web.url("/vrps"))));
        clock::fake(&mut daemon, "-2d");
        daemon.start();
        let serial = daemon.wait_for_table();
        web.set("/vrps", Reply::new(503, ""));
        daemon.write("clock", "+0");
        daemon.wait_for_log("the clock has jumped");
        daemon.restart(Signal::TERM);
        assert_eq!((served(&daemon), daemon.serial()), (Some(numbered([1])), Some(serial)));
    }
}

#[test]
fn a_blob_is_made_only_for_a_version_in_use() {
    let daemon = Daemon::serving(&numbered(0..20_000), TCP);
    let blobs = || {
        let open = crate::torture::rig::descriptors(daemon.pid().as_raw_pid());
        open.iter().filter(|file| file.contains("memfd:blob")).count()
    };
    assert_eq!(blobs(), 0);
    daemon.router(1).load();
    daemon.publish(&numbered(1..20_001));
    wait_until("the full table, without a query for it", || blobs() == 1);
    rustix::process::kill_process(daemon.worker("views"), Signal::STOP).unwrap();
    assert_eq!(daemon.router(1).load(), &numbered(1..20_001));
    assert_eq!(blobs(), 1);
}

#[test]
fn a_view_keeps_its_source_while_the_one_that_it_is_given_has_no_data() {
    let (web, mut daemon) = (Web::http(), Daemon::new());
    web.set("/new", Reply::new(503, ""));
    daemon.write_export(&numbered([1]));
    let sources = [SOURCE, &source("new", &web.url("/new"))].concat();
    let config = |name| format!("{sources}\n[[view]]\nname = 'default'\nsources = ['{name}']");
    start(&mut daemon, &config("export"));
    wait_to_serve(&daemon, &numbered([1]));
    reload(&mut daemon, &config("new"));
    assert_eq!(served(&daemon), Some(numbered([1])));
    web.set("/new", Reply::ok(made_at(now(), &numbered([2]))));
    wait_to_serve(&daemon, &numbered([2]));
}
