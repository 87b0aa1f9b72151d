//! Real routers and clients, each in a directory of its own and on loopback only.

pub mod bird;
mod chain;
mod frr;
mod global_table;
mod gobgp;
mod openbgpd;
mod openssh;
pub mod process;
mod router_config;
pub mod rtrclient;

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SSH, TCP};
use crate::support::export::{Table, aspa, key, numbered, sample, visible, vrp};
use crate::support::ssh::{self, Key};
use crate::support::{DEADLINE, wait_for};

/// How a peer reaches a cache.
pub enum Cache {
    Tcp(SocketAddr),
    Ssh { address: SocketAddr, key: PathBuf, known_hosts: PathBuf },
}

impl Cache {
    pub fn tcp(daemon: &Daemon) -> Self {
        Self::Tcp(daemon.address("tcp"))
    }

    /// The first SSH listener, pinned to the host keys that the daemon made.
    pub fn ssh(daemon: &Daemon, key: &Key) -> Self {
        let address = daemon.address("ssh");
        let lines = ["ed25519", "ecdsa", "rsa"].map(|kind| {
            let public =
                fs::read_to_string(daemon.path(&format!("state/ssh/host_{kind}_key.pub"))).unwrap();
            format!("[{}]:{} {}\n", address.ip(), address.port(), public.trim_end())
        });
        daemon.write("known_hosts", lines.concat());
        Self::Ssh { address, key: key.path.clone(), known_hosts: daemon.path("known_hosts") }
    }
}

pub trait Peer {
    /// Every VRP that the peer holds, or `None` while it cannot say.
    fn vrps(&mut self) -> Option<Table>;

    /// Waits until the peer holds exactly the VRPs of `table`.
    #[track_caller]
    fn wait_for_table(&mut self, table: &Table) {
        let expected = visible(table, 0);
        let start = Instant::now();
        loop {
            match self.vrps() {
                Some(held) if held == expected => return,
                _ if start.elapsed() < DEADLINE => sleep(Duration::from_millis(50)),
                Some(held) => panic!("{}", difference(&held, &expected)),
                None => panic!("the peer never finished loading {} VRPs", expected.len()),
            }
        }
    }
}

fn difference(held: &Table, expected: &Table) -> String {
    let missing: Vec<_> = expected.difference(held).take(5).collect();
    let extra: Vec<_> = held.difference(expected).take(5).collect();
    format!(
        "the peer holds {} of {} VRPs; missing {missing:?}; extra {extra:?}",
        held.len(),
        expected.len()
    )
}

/// Records of every kind, and enough of them to fill several SSH packets.
fn before() -> Table {
    &sample() | &numbered(0..3000)
}

/// Announces and withdraws in both families, changes one ASN and one maximum length,
/// and replaces the router key and the ASPA.
fn after() -> Table {
    let changed = Table::from([
        vrp("192.0.2.0/24", 24, 64499),
        vrp("198.51.100.0/24", 25, 64497),
        vrp("203.0.113.0/24", 32, 0),
        vrp("2001:db8::/32", 48, 64496),
        vrp("2001:db8:2::/48", 128, 4_200_000_001),
        key(2, 2, 64497),
        aspa(64496, &[64500, 64502]),
    ]);
    &changed | &numbered(100..3500)
}

fn serving(table: &Table) -> (Daemon, Key) {
    ssh::serving(table, &[PROMPT_NOTIFY, TCP, SSH].concat())
}

/// Takes the only peer of a daemon that is serving `before()` through a full load and an update.
fn load_and_update(daemon: &Daemon, peer: &mut impl Peer) {
    peer.wait_for_table(&before());
    let session = only_session(daemon);
    daemon.publish(&after());
    peer.wait_for_table(&after());
    assert_eq!(only_session(daemon), session, "the peer reconnected to get the update");
}

/// Waits, because a peer that negotiated its version may leave a first connection closing.
fn only_session(daemon: &Daemon) -> Value {
    wait_for("exactly one session", || match daemon.sessions().as_slice() {
        [session] => Some(session.get("id").expect("a session's id").clone()),
        _ => None,
    })
}
