//! Where data comes from, how long it lasts, and which of it is served.

mod check;
mod file;
mod guard;
mod http;
mod https;
mod rules;
mod select;
mod time;
mod views;

use std::process::{Command, Output};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::support::daemon::{Daemon, TCP, VRPD};
use crate::support::export::{Record, Table};
use crate::support::router::{Answer, Query, Router};
use crate::support::{connect, pdu, wait_for, wait_until};

const DAY: u64 = 86_400;

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn at(secs: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(secs)
}

fn vrps(table: &Table) -> impl Iterator<Item = (u32, String, u8)> {
    table.iter().map(|record| match record {
        Record::Vrp { address, length, max_length, asn } => {
            (*asn, format!("{address}/{length}"), *max_length)
        }
        _ => panic!("{record:?} is not a VRP"),
    })
}

/// An export with no date in it.
fn csv(table: &Table) -> String {
    let rows: String =
        vrps(table).map(|(asn, prefix, max)| format!("AS{asn},{prefix},{max},test\n")).collect();
    format!("ASN,IP Prefix,Max Length,Trust Anchor\n{rows}")
}

/// An export whose parts each have a trust anchor and an expiry.
fn dated(built: u64, parts: &[(&Table, &str, u64)]) -> String {
    let roas = parts.iter().flat_map(|(table, ta, expires)| {
        vrps(table).map(move |(asn, prefix, max)| {
            json!({"asn": asn, "prefix": prefix, "maxLength": max, "ta": ta, "expires": expires})
        })
    });
    let built = humantime::format_rfc3339_seconds(at(built)).to_string();
    json!({"metadata": {"buildtime": built}, "roas": roas.collect::<Vec<_>>()}).to_string()
}

fn made_at(built: u64, table: &Table) -> String {
    dated(built, &[(table, "test", now() + DAY)])
}

/// Keys appended to it land in its table.
fn source(name: &str, from: &str) -> String {
    format!("\n[[source]]\nname = '{name}'\nfrom = '{from}'\n")
}

/// Adds a TCP listener to `config`.
fn start(daemon: &mut Daemon, config: &str) {
    start_with(daemon, config, &[]);
}

/// The daemon's environment is `variables` alone, so that no proxy of this machine is used.
fn start_with(daemon: &mut Daemon, config: &str, variables: &[&str]) {
    daemon.configure(&format!("{config}\n{TCP}"));
    daemon.set_command(
        &[&["env", "-i"], variables, &[VRPD, "serve", "--config", "vrpd.toml"]].concat(),
    );
    daemon.start();
}

fn vrpd(daemon: &Daemon, arguments: &str) -> Output {
    Command::new(VRPD)
        .args(arguments.split(' '))
        .env_clear()
        .current_dir(daemon.dir())
        .output()
        .unwrap()
}

#[track_caller]
fn refresh(daemon: &Daemon, flags: &str) {
    let output = vrpd(daemon, format!("refresh --config vrpd.toml {flags}").trim_end());
    assert!(output.status.success(), "{output:?}");
}

fn first_source(daemon: &Daemon) -> Value {
    daemon.status()["sources"][0].take()
}

fn last_error(daemon: &Daemon) -> Option<String> {
    first_source(daemon)["last_error"].as_str().map(str::to_owned)
}

#[track_caller]
fn wait_for_error(daemon: &Daemon, text: &str) -> String {
    wait_for(&format!("the error {text:?}"), || {
        last_error(daemon).filter(|error| error.contains(text))
    })
}

/// What a new router gets from a listener, unless that is No Data Available.
fn served_by(daemon: &Daemon, listener: usize) -> Option<Table> {
    let mut router = Router::new(connect(daemon.addresses("tcp")[listener]), 2);
    (router.query(Query::Reset) != Answer::Error(pdu::NO_DATA)).then_some(router.state.table)
}

fn served(daemon: &Daemon) -> Option<Table> {
    served_by(daemon, 0)
}

#[track_caller]
fn wait_to_serve(daemon: &Daemon, table: &Table) {
    wait_until("the table", || served(daemon).as_ref() == Some(table));
}
