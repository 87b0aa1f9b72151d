//! A daemon with a listener of each transport, a fleet of routers on them, and an endless run of
//! tables.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use rustix::process::Signal;

use super::fleet::{Member, Oracle};
use crate::access::client::{Duplex, Via, open};
use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, SSH, TCP};
use crate::support::export::{Table, aspa, key, numbered, visible};
use crate::support::ssh::Key;
use crate::support::{connect, wait_until};

pub const TRANSPORTS: [&str; 3] = ["tcp", "ssh", "tls"];
pub const WORKERS: [&str; 2] = ["source export", "views"];
const TLS: &str =
    "[[listen]]\ntransport = 'tls'\naddress = '127.0.0.1:0'\ncertificate = 'cache.pem'\n";

pub struct Rig {
    pub daemon: Daemon,
    pub oracle: Oracle,
    pub fleet: Vec<Member>,
    /// The table last offered.
    pub table: Table,
    size: u32,
    round: u32,
    addresses: Vec<SocketAddr>,
    key: Key,
    authority: Authority,
}

impl Rig {
    /// Keys at the start of `config` belong to `[rtr]`.
    pub fn new(size: u32, config: &str) -> Rig {
        let (mut daemon, authority) = (Daemon::new(), Authority::new("site"));
        let own = authority.issue("cache.example");
        daemon.write("cache.pem", own.cert + &own.key);
        daemon.configure(&format!("{PROMPT_NOTIFY}{config}\n{TCP}{SSH}{TLS}{SOURCE}"));
        let fleet = [("tcp", 0), ("tcp", 1), ("tcp", 2), ("ssh", 2), ("tls", 2)];
        let mut rig = Rig {
            key: Key::generate(daemon.path("router")),
            daemon,
            oracle: Oracle::default(),
            fleet: fleet.map(|(transport, version)| Member::new(transport, version)).into(),
            table: Table::new(),
            size,
            round: 0,
            addresses: Vec::new(),
            authority,
        };
        rig.offer();
        rig.start();
        rig.daemon.wait_for_table();
        rig
    }

    pub fn serving(size: u32, config: &str) -> Rig {
        let mut rig = Rig::new(size, config);
        rig.converge();
        rig
    }

    pub fn start(&mut self) {
        self.daemon.start();
        self.addresses = TRANSPORTS.map(|transport| self.daemon.address(transport)).into();
    }

    pub fn restart(&mut self, signal: Signal) {
        self.daemon.stop(signal);
        self.start();
    }

    /// Writes an export that differs from all before it, in records of every kind.
    pub fn offer(&mut self) {
        self.round += 1;
        self.table = numbered(self.round..self.round + self.size);
        self.table.extend([key(1, 1, self.round), aspa(64496, &[self.round])]);
        self.oracle.offer(&self.table);
        self.daemon.write_export(&self.table);
    }

    pub fn refresh(&self) {
        self.daemon.request("POST", "/refresh");
    }

    pub fn dial(&self, transport: &str) -> TcpStream {
        connect(self.addresses[TRANSPORTS.iter().position(|known| *known == transport).unwrap()])
    }

    pub fn log_in(&self, socket: TcpStream, transport: &str) -> Box<dyn Duplex> {
        let via = match transport {
            "tcp" => Via::Tcp,
            "ssh" => Via::Key(&self.key),
            _ => Via::Tls(&self.authority, None),
        };
        open(socket, via).expect("a login")
    }

    pub fn enter(&self, transport: &str) -> Box<dyn Duplex> {
        self.log_in(self.dial(transport), transport)
    }

    /// Lets every router ask once, and counts those that then hold the table last offered.
    pub fn poll(&mut self) -> usize {
        let mut current = 0;
        for at in 0..self.fleet.len() {
            if self.fleet[at].stream.is_none() {
                self.fleet[at].stream = Some(self.enter(self.fleet[at].transport));
            }
            let member = &mut self.fleet[at];
            let is_answered = member.poll(&mut self.oracle);
            current += usize::from(
                is_answered && member.state.table == visible(&self.table, member.state.version),
            );
        }
        current
    }

    #[track_caller]
    pub fn converge(&mut self) {
        wait_until("all routers to hold the current table", || self.poll() == self.fleet.len());
    }

    #[track_caller]
    pub fn update(&mut self) {
        self.offer();
        self.converge();
    }

    #[track_caller]
    pub fn assert_only_deltas(&self) {
        assert!(
            self.fleet.iter().all(|member| member.full_loads == 1),
            "a router had to load again"
        );
    }
}

/// What each open descriptor of a process leads to.
pub fn descriptors(pid: i32) -> Vec<String> {
    let entries = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
    entries
        .filter_map(|entry| Some(fs::read_link(entry.path()).ok()?.display().to_string()))
        .collect()
}
