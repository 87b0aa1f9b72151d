//! OpenBGPD, the strictest client, over TCP. It cannot list its VRPs, so the test compares their
//! number, and its verdict on a route at and beyond the maximum length of every one of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use ipnet::IpNet;
use serde_json::Value;

use super::only_session;
use super::process::Process;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP};
use crate::support::export::{Record, Table, aspa, key, visible, vrp};
use crate::support::{free_address, wait_until};

/// The origin of every route that bgpd announces.
const LOCAL_AS: u32 = 4_200_000_000;

/// bgpd's children need this empty directory to chroot into; its systemd unit would make it.
/// An ordinary user cannot signal root's process, so the shell stops bgpd when its input closes.
const LAUNCH: &str = r#"mkdir -p ~_openbgpd; "$0" -dv -f bgpd.conf & read -r _; kill $!; wait"#;

/// `bgpctl show rib` fails unless there is a neighbour. This one is never contacted.
const NEIGHBOR: &str = "neighbor 127.0.0.2 {\nremote-as 64496\ndown\n}\n";

type Verdicts = BTreeMap<IpNet, String>;

pub struct Openbgpd(Process);

impl Openbgpd {
    fn connect(cache: SocketAddr, routes: &BTreeSet<IpNet>) -> Self {
        // Without a `listen` line it takes port 179 on every address, and port 0 is refused.
        let port = free_address().port();
        let networks: String = routes.iter().map(|route| format!("network {route}\n")).collect();
        let rtr = format!("rtr {} {{\nport {}\n}}\n", cache.ip(), cache.port());
        Self::start(LOCAL_AS, port, &format!("{rtr}{NEIGHBOR}{networks}"))
    }

    pub fn start(asn: u32, port: u16, rest: &str) -> Self {
        let mut process = Process::new("openbgpd");
        let config = format!(
            "AS {asn}\nrouter-id 192.0.2.2\nfib-update no\nlisten on 127.0.0.1 port {port}\n\
             socket {:?}\n{rest}",
            process.path("bgpd.sock")
        );
        process.write("bgpd.conf", &config);
        let bgpd = process.locate("bgpd");
        let allowed = as_root(&process, "true").status().is_ok_and(|status| status.success());
        assert!(
            allowed,
            "OpenBGPD runs only as root: this test needs root, or sudo without a prompt"
        );
        process.spawn(as_root(&process, "sh").args(["-c", LAUNCH]).arg(bgpd).stdin(Stdio::piped()));
        Self(process)
    }

    pub fn show(&mut self, what: &[&str]) -> Option<Value> {
        let json = self
            .0
            .ask(as_root(&self.0, "bgpctl").args(["-j", "-s", "bgpd.sock", "show"]).args(what))?;
        serde_json::from_str(&json).ok()
    }

    /// How many VRPs it holds.
    fn count(&mut self) -> Option<usize> {
        let shown = self.show(&["sets"])?;
        let set = shown["sets"].as_array()?.iter().find(|set| set["type"] == "ROA")?;
        Some((set["num_IPv4"].as_u64()? + set["num_IPv6"].as_u64()?) as usize)
    }

    fn verdicts(&mut self) -> Option<Verdicts> {
        // Only this table's copy of a local route is judged again when the VRPs change.
        let shown = self.show(&["rib", "table", "Adj-RIB-In"])?;
        let verdict = |route: &Value| {
            Some((route["prefix"].as_str()?.parse().ok()?, route["ovs"].as_str()?.to_owned()))
        };
        shown["rib"].as_array()?.iter().map(verdict).collect()
    }

    #[track_caller]
    fn wait_for_table(&mut self, table: &Table, routes: &BTreeSet<IpNet>) {
        let count = visible(table, 0).len();
        wait_until(&format!("OpenBGPD to hold {count} VRPs"), || self.count() == Some(count));
        let expected =
            routes.iter().map(|route| (*route, validate(route, table).to_owned())).collect();
        let expected = Some(expected);
        wait_until("OpenBGPD's verdicts to match the table", || self.verdicts() == expected);
    }
}

fn as_root(process: &Process, program: &str) -> Command {
    if rustix::process::geteuid().is_root() {
        return process.command(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.current_dir(process.dir()).arg("-n").arg(process.locate(program));
    sudo
}

fn vrps(table: &Table) -> impl Iterator<Item = (IpNet, u8, u32)> {
    table.iter().filter_map(|record| match *record {
        Record::Vrp { address, length, max_length, asn } => {
            Some((IpNet::new(address, length).unwrap(), max_length, asn))
        }
        _ => None,
    })
}

/// RFC 6811, section 2.
fn validate(route: &IpNet, table: &Table) -> &'static str {
    let covering = vrps(table).filter(|(prefix, ..)| prefix.contains(route));
    match covering
        .map(|(_, max_length, asn)| asn == LOCAL_AS && route.prefix_len() <= max_length)
        .max()
    {
        Some(true) => "valid",
        Some(false) => "invalid",
        None => "not-found",
    }
}

/// Disjoint prefixes, so that each VRP alone decides the verdicts on its routes.
fn table(numbers: std::ops::Range<u8>, slack: u8) -> Table {
    let pair = |n: u8| {
        let asn = if n % 10 == 9 { 64496 } else { LOCAL_AS };
        let extra = n % 3 * slack;
        [
            vrp(&format!("10.{n}.0.0/16"), 16 + extra, asn),
            vrp(&format!("2001:db8:{n}::/48"), 48 + extra, asn),
        ]
    };
    numbers.flat_map(pair).chain([key(slack, slack, 64496), aspa(64496, &[64500])]).collect()
}

#[test]
fn follows_over_tcp() {
    let (before, after) = (table(0..200, 1), table(20..250, 2));
    let routes = vrps(&(&before | &after))
        .flat_map(|(prefix, max, _)| {
            [prefix.prefix_len(), max, max + 1].map(|n| IpNet::new(prefix.addr(), n))
        })
        .map(Result::unwrap)
        .collect();

    // Releases 7.8 to 8.5 open with version 2 but expect an older layout of the ASPA PDU.
    let daemon = Daemon::serving(&before, &format!("{PROMPT_NOTIFY}{TCP}max-version = 1\n"));
    let mut bgpd = Openbgpd::connect(daemon.address("tcp"), &routes);
    bgpd.wait_for_table(&before, &routes);
    let session = only_session(&daemon);
    daemon.publish(&after);
    bgpd.wait_for_table(&after, &routes);
    assert_eq!(only_session(&daemon), session, "OpenBGPD reconnected to get the update");
}
