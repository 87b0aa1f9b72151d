//! RTRlib's own client, over TCP and SSH.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::Command;

use super::process::Process;
use super::{Cache, Peer, after, before, load_and_update, serving};
use crate::support::export::{Record, Table, visible, vrp};
use crate::support::wait_for;

/// The table that rtrclient holds after one full load.
#[track_caller]
pub fn export(cache: &Cache) -> Table {
    let mut process = Process::new("rtr-tools");
    let mut command = process.command("rtrclient");
    process.spawn(add_socket(command.args(["-e", "-t", "csv", "-o", "table.csv"]), cache));
    assert!(wait_for("rtrclient's export", || process.succeeded()), "rtrclient failed");
    let csv = fs::read_to_string(process.path("table.csv")).unwrap();
    let rows = csv.lines().filter(|row| !row.trim().is_empty());
    rows.map(|row| record(&row.split(", ").collect::<Vec<_>>())).collect()
}

/// An rtrclient that stays connected and prints each change to its table.
pub struct Follower {
    process: Process,
    changes: BufReader<File>,
    line: String,
    table: Table,
}

impl Follower {
    pub fn connect(cache: &Cache) -> Self {
        let mut process = Process::new("rtr-tools");
        let mut command = process.command("stdbuf");
        process.spawn(add_socket(
            command.arg("-oL").arg(process.locate("rtrclient")).arg("-p"),
            cache,
        ));
        let changes = BufReader::new(File::open(process.path("stdout")).unwrap());
        Self { process, changes, line: String::new(), table: Table::new() }
    }
}

impl Peer for Follower {
    fn vrps(&mut self) -> Option<Table> {
        self.process.assert_running();
        while self.changes.read_line(&mut self.line).unwrap() > 0 && self.line.ends_with('\n') {
            if let [sign @ ("+" | "-"), address, length, "-", max_length, asn] =
                self.line.split_whitespace().collect::<Vec<_>>()[..]
            {
                let record = record(&[address, length, max_length, asn]);
                let changed = if sign == "+" {
                    self.table.insert(record)
                } else {
                    self.table.remove(&record)
                };
                assert!(changed, "rtrclient repeated {}", self.line);
            }
            self.line.clear();
        }
        Some(self.table.clone())
    }
}

fn add_socket<'a>(command: &'a mut Command, cache: &Cache) -> &'a mut Command {
    match cache {
        Cache::Tcp(address) => {
            command.args(["tcp", &address.ip().to_string(), &address.port().to_string()])
        }
        Cache::Ssh { address, key, known_hosts } => command
            .args(["ssh", &address.ip().to_string(), &address.port().to_string(), "rpki"])
            .args([key, known_hosts]),
    }
}

fn record(fields: &[&str]) -> Record {
    let [address, length, max_length, asn] = fields else { panic!("rtrclient printed {fields:?}") };
    // The export prints an ASN as a signed 32-bit number.
    let asn = asn.parse::<i64>().unwrap() as u32;
    vrp(&format!("{address}/{length}"), max_length.parse().unwrap(), asn)
}

#[test]
fn follows_over_tcp() {
    let (daemon, _) = serving(&before());
    let cache = Cache::tcp(&daemon);
    load_and_update(&daemon, &mut Follower::connect(&cache));
    assert_eq!(export(&cache), visible(&after(), 0));
}

#[test]
fn follows_over_ssh() {
    let (daemon, key) = serving(&before());
    let cache = Cache::ssh(&daemon, &key);
    load_and_update(&daemon, &mut Follower::connect(&cache));
    assert_eq!(export(&cache), visible(&after(), 0));
}
