//! GoBGP, which speaks only version 0 and never polls, over TCP.

use std::net::SocketAddr;

use rustix::process::Signal;

use super::process::Process;
use super::{Peer, after, before, load_and_update, only_session, serving};
use crate::support::export::{Record, Table, vrp};

pub struct Gobgp {
    process: Process,
    api: String,
}

impl Gobgp {
    fn connect(cache: SocketAddr) -> Self {
        // Port -1 turns the BGP listener off.
        let global = "[global.config]\nas = 64496\nrouter-id = '192.0.2.1'\nport = -1\n";
        let server = format!("address = '{}'\nport = {}\n", cache.ip(), cache.port());
        Self::start(&format!("{global}[[rpki-servers]]\n[rpki-servers.config]\n{server}"))
    }

    pub fn start(config: &str) -> Self {
        let mut process = Process::new("gobgpd");
        process.write("gobgpd.toml", config);
        let api = format!("unix://{}", process.path("api.sock"));
        let mut gobgpd = process.command("gobgpd");
        process.spawn(gobgpd.args([
            "-f",
            "gobgpd.toml",
            "--log-plain",
            "--pprof-disable",
            "--api-hosts",
            &api,
        ]));
        Self { process, api }
    }

    pub fn ask(&mut self, words: &[&str]) -> Option<String> {
        let mut gobgp = self.process.command("gobgp");
        self.process.ask(gobgp.args(["--target", &self.api]).args(words))
    }

    fn family(&mut self, family: &str) -> Option<Table> {
        let shown = self.ask(&["rpki", "table", "-a", family])?;
        Some(shown.lines().skip(1).map(row).collect())
    }
}

impl Peer for Gobgp {
    fn vrps(&mut self) -> Option<Table> {
        Some(&self.family("ipv4")? | &self.family("ipv6")?)
    }
}

fn row(line: &str) -> Record {
    let [prefix, max_length, asn, _server] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        panic!("gobgp printed {line:?}")
    };
    vrp(prefix, max_length.parse().unwrap(), asn.parse().unwrap())
}

#[test]
fn follows_over_tcp() {
    let (daemon, _) = serving(&before());
    load_and_update(&daemon, &mut Gobgp::connect(daemon.address("tcp")));
}

#[test]
fn drops_what_was_withdrawn_while_it_was_away() {
    let (daemon, _) = serving(&before());
    let mut gobgp = Gobgp::connect(daemon.address("tcp"));
    gobgp.wait_for_table(&before());
    gobgp.process.signal(Signal::STOP);
    daemon.request("POST", &format!("/sessions/{}/disconnect", only_session(&daemon)["id"]));
    daemon.publish(&after());
    gobgp.process.signal(Signal::CONT);
    gobgp.wait_for_table(&after());
}
