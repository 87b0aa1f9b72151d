//! FRR's bgpd with its RPKI module, over TCP.

use std::net::SocketAddr;

use serde::Deserialize;

use super::process::Process;
use super::{Peer, before, load_and_update, serving};
use crate::support::export::{Table, vrp};

pub struct Frr(Process);

#[derive(Deserialize)]
struct PrefixTable {
    prefixes: Vec<Row>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    prefix: String,
    prefix_len_min: u8,
    prefix_len_max: u8,
    asn: u32,
}

impl Frr {
    fn connect(cache: SocketAddr) -> Self {
        let socket = format!("{} {} preference 1", cache.ip(), cache.port());
        // FRR 10 wants the word "tcp" and earlier releases do not know it. Each skips the other's
        // line.
        Self::start(&format!("rpki\n rpki cache {socket}\n rpki cache tcp {socket}\nexit\n"), 0)
    }

    /// With port 0 it takes no BGP sessions.
    pub fn start(config: &str, port: u16) -> Self {
        let mut process = Process::new("frr-rpki-rtrlib");
        process.write("bgpd.conf", config);
        process.write("vtysh.conf", "");
        let mut bgpd = process.command("/usr/lib/frr/bgpd");
        bgpd.args(["-M", "rpki", "--log", "stdout", "--skip_runas", "--no_zebra", "--no_kernel"]);
        bgpd.args(["--listenon", "127.0.0.1", "--bgp_port", &port.to_string()]);
        bgpd.args(["--vty_port", "0", "--vty_socket", &process.path("")]);
        bgpd.args([
            "--config_file",
            &process.path("bgpd.conf"),
            "--pid_file",
            &process.path("bgpd.pid"),
        ]);
        process.spawn(bgpd.args(["--socket", &process.path("zebra.sock")]));
        Self(process)
    }

    pub fn ask(&mut self, command: &str) -> Option<String> {
        let mut vtysh = self.0.command("vtysh");
        vtysh.args([
            "--vty_socket",
            &self.0.path(""),
            "--config_dir",
            &self.0.path(""),
            "-d",
            "bgpd",
        ]);
        self.0.ask(vtysh.args(["-c", command]))
    }
}

impl Peer for Frr {
    fn vrps(&mut self) -> Option<Table> {
        let json = self.ask("show rpki prefix-table json")?;
        let rows = serde_json::from_str::<PrefixTable>(&json).ok()?.prefixes.into_iter();
        let record = |row: Row| {
            vrp(&format!("{}/{}", row.prefix, row.prefix_len_min), row.prefix_len_max, row.asn)
        };
        Some(rows.map(record).collect())
    }
}

#[test]
fn follows_over_tcp() {
    let (daemon, _) = serving(&before());
    load_and_update(&daemon, &mut Frr::connect(daemon.address("tcp")));
}
