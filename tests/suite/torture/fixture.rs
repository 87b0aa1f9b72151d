//! State that an earlier version wrote. Never write a fixture anew: a new format gets one more.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use super::clock;
use crate::slurm::slurm;
use crate::support::daemon::{Daemon, JOURNAL, TCP};
use crate::support::export::{Table, aspa, key, visible, vrp};
use crate::support::router::{Router, State};
use crate::support::{DEADLINE, pdu, run, wait_for};

const SESSIONS: [u16; 3] = [52529, 52530, 52531];
const FIRST_SERIAL: u32 = 672_421_392;
const UPSTREAM: &str = "127.83.23.1:18323";
const UPSTREAM_POSITION: (u16, u32) = (13243, 851_390_623);

/// The three serials of the fixture.
fn history() -> [Table; 3] {
    let (asserted, from_upstream) =
        (vrp("203.0.113.0/24", 24, 64510), vrp("2001:db8:1::/48", 48, 64499));
    let always = Table::from([vrp("192.0.2.0/24", 24, 64496), asserted, from_upstream]);
    [
        Table::from([vrp("198.51.100.0/24", 26, 64497), aspa(64496, &[64500])]),
        Table::from([vrp("2001:db8::/32", 48, 64496), aspa(64496, &[64500])]),
        Table::from([
            vrp("2001:db8::/32", 48, 64496),
            aspa(64496, &[64500, 64501]),
            key(1, 1, 64496),
        ]),
    ]
    .map(|own| &own | &always)
}

/// Routers of every version, at every serial of the fixture, reach `table` by a delta.
fn assert_deltas_lead_to(daemon: &Daemon, serial: u32, table: &Table) {
    for (version, session) in (0..).zip(SESSIONS) {
        for (held, old) in (FIRST_SERIAL..).zip(history()) {
            let state = State {
                version,
                session,
                serial: held,
                timers: None,
                table: visible(&old, version),
            };
            let mut router = Router::resume(daemon.connect(), state);
            router.sync();
            assert_eq!(
                (router.state.serial, &router.state.table),
                (serial, &visible(table, version))
            );
            assert_eq!(router.load(), &visible(table, version));
        }
    }
}

/// Both fixtures hold the same history, and their configurations name the same port.
#[test]
fn stored_state_of_every_format_is_taken_up_whole() {
    for fixture in ["state-1", "journal-1"] {
        take_up(fixture);
    }
}

/// The table stands in for its sources, and still takes SLURM edits.
#[test]
fn a_generation_without_its_snapshots_is_taken_up() {
    let mut daemon = copy_of("state-1");
    fs::remove_dir_all(daemon.path("state/sources")).unwrap();
    let config = fs::read_to_string(daemon.path("vrpd.toml")).unwrap();
    daemon.write("vrpd.toml", config.replace(UPSTREAM, "127.83.23.2:18323"));
    daemon.start();
    let [.., mut table] = history();
    assert_deltas_lead_to(&daemon, FIRST_SERIAL + 2, &table);
    daemon.write("local.slurm", slurm(&[("prefixFilters", json!({"asn": 64499}))]));
    table.remove(&vrp("2001:db8:1::/48", 48, 64499));
    let serial = wait_for("the next serial", || daemon.serial().filter(|&s| s != FIRST_SERIAL + 2));
    assert_deltas_lead_to(&daemon, serial, &table);
}

/// Minutes after it was written, whatever today's date. The export and the SLURM file are gone.
fn copy_of(fixture: &str) -> Daemon {
    let mut daemon = Daemon::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture);
    run(Command::new("cp").arg("-R").arg(fixture.join(".")).arg(daemon.dir()), "coreutils");
    clock::fake(&mut daemon, "@2025-01-01 00:10:00");
    daemon
}

fn take_up(fixture: &str) {
    let upstream = TcpListener::bind(UPSTREAM).unwrap();
    upstream.set_nonblocking(true).unwrap();
    let mut daemon = copy_of(fixture);
    daemon.start();
    daemon.wait_for_table();
    let view = daemon.status()["views"][0].take();
    assert_eq!(view["sources_in_use"], json!(["export", "upstream"]));
    // Version 0 gets a new ID for full loads at each start, except at that of the upgrade.
    for version in usize::from(fixture != "state-1")..3 {
        assert_eq!(view["session_ids"][version], SESSIONS[version]);
    }
    assert!(!daemon.path("state/views").exists() && !daemon.path("state/sources").exists());
    let [.., table] = history();
    assert_deltas_lead_to(&daemon, FIRST_SERIAL + 2, &table);

    let (mut asker, _) = wait_for("the upstream to be asked", || upstream.accept().ok());
    asker.set_read_timeout(Some(DEADLINE)).unwrap();
    let mut query = [0; 12];
    std::io::Read::read_exact(&mut asker, &mut query).unwrap();
    assert_eq!(query[..], pdu::serial_query(2, UPSTREAM_POSITION.0, UPSTREAM_POSITION.1));

    // The saved SLURM set filters AS64511.
    let kept = vrp("192.0.2.0/24", 24, 64496);
    daemon.write_export(&Table::from([kept.clone(), vrp("192.0.2.128/25", 25, 64511)]));
    let table =
        Table::from([kept, vrp("203.0.113.0/24", 24, 64510), vrp("2001:db8:1::/48", 48, 64499)]);
    let serial = wait_for("the next serial", || daemon.serial().filter(|&s| s != FIRST_SERIAL + 2));
    assert_deltas_lead_to(&daemon, serial, &table);
    daemon.restart(Signal::KILL);
    assert_deltas_lead_to(&daemon, serial, &table);
    assert!(!daemon.log().contains("damaged"));
    daemon.stop(Signal::TERM);
}

/// As after an upgrade, a return to the earlier release and a second upgrade.
#[test]
fn files_of_an_earlier_release_count_if_they_are_newer_than_the_journal() {
    let other = Daemon::serving(&Table::from([vrp("192.0.2.0/24", 24, 1)]), TCP);
    let mut daemon = copy_of("state-1");
    fs::create_dir(daemon.path("state/tables")).unwrap();
    fs::copy(other.path(JOURNAL), daemon.path(JOURNAL)).unwrap();
    let journal = fs::File::options().append(true).open(daemon.path(JOURNAL)).unwrap();
    journal.set_modified(std::time::SystemTime::UNIX_EPOCH).unwrap();
    let config = fs::read_to_string(daemon.path("vrpd.toml")).unwrap();
    daemon.write("vrpd.toml", config.replace(UPSTREAM, "127.83.23.3:18323"));
    daemon.start();
    assert_eq!(daemon.wait_for_table(), FIRST_SERIAL + 2);
}

/// A rollback and an exception, and the history in its format 1.
#[test]
fn overrides_and_their_history_are_taken_up() {
    let mut daemon = copy_of("journal-2");
    daemon.start();
    daemon.wait_for_table();
    let table = [1, 2, 4].map(|asn| vrp(&format!("10.{asn}.0.0/16"), 16, asn));
    assert_eq!(daemon.router(2).load(), &Table::from(table));
    let view = daemon.status()["views"][0].take();
    assert_eq!(view["frozen"]["rolled_back_to"], 281912382_u32);
    assert_eq!(view["exceptions"][0]["rule"]["asn"], 4);
    let list: serde_json::Value =
        serde_json::from_str(&daemon.request("GET", "/changes").1).unwrap();
    let causes = list["changes"].as_array().unwrap().iter().map(|own| &own["cause"]["kind"]);
    let expected = ["source", "source", "rollback", "rollback", "slurm-assertion"];
    assert_eq!(Vec::from_iter(causes), expected);
}
