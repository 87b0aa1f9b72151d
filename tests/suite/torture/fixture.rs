//! State that an earlier version wrote. Never write a fixture anew: a new format gets one more.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use super::clock;
use crate::support::daemon::Daemon;
use crate::support::export::{Table, aspa, key, visible, vrp};
use crate::support::router::{Router, State};
use crate::support::{DEADLINE, pdu, run, wait_for, wait_until};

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

#[test]
fn state_of_format_1_is_taken_up_whole() {
    let upstream = TcpListener::bind(UPSTREAM).unwrap();
    upstream.set_nonblocking(true).unwrap();
    let mut daemon = Daemon::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/state-1/.");
    run(Command::new("cp").arg("-R").arg(fixture).arg(daemon.dir()), "coreutils");
    // Minutes after it was written, whatever today's date. The export and the SLURM file are gone.
    clock::fake(&mut daemon, "@2025-01-01 00:10:00");
    daemon.start();
    daemon.wait_for_log("now using export and upstream");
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
    wait_until("the next serial", || daemon.serial() == Some(FIRST_SERIAL + 3));
    assert_deltas_lead_to(&daemon, FIRST_SERIAL + 3, &table);
    assert!(!daemon.log().contains("damaged"));
    daemon.stop(Signal::TERM);
}
