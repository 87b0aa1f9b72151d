//! What `vrpd router-config` prints, in real routers that hear a valid, an unknown and an invalid
//! route from a BIRD.

use super::bird::Bird;
use super::frr::Frr;
use super::gobgp::Gobgp;
use super::openbgpd::Openbgpd;
use super::serving;
use crate::habits::shell;
use crate::support::daemon::Daemon;
use crate::support::export::{Table, vrp};
use crate::support::{free_address, wait_for, wait_until};

const VALID: &str = "192.0.2.0/24";
const NOT_FOUND: &str = "203.0.113.0/24";
const INVALID: &str = "198.51.100.0/24";

/// The daemon, and the port on which the router, AS64500, awaits its neighbour, AS64496.
struct Lab {
    daemon: Daemon,
    port: u16,
}

impl Lab {
    fn new() -> Lab {
        let table = Table::from([vrp(VALID, 24, 64496), vrp(INVALID, 24, 64499)]);
        Lab { daemon: serving(&table).0, port: free_address().port() }
    }

    /// With the key files of the lab in place of those in /etc.
    fn text(&self, arguments: &str) -> String {
        shell(
            &self.daemon,
            "vrpd router-config known-hosts -c vrpd.toml >known_hosts; cp router rpki_key",
            0,
        );
        let text = shell(
            &self.daemon,
            &format!("vrpd router-config {arguments} -c vrpd.toml 2>/dev/null"),
            0,
        );
        let dir = self.daemon.dir().to_str().unwrap();
        text.replace("/etc/bird", dir)
    }

    /// `accepted` prints the routes that the router has accepted.
    fn expect_only_the_invalid_route_rejected(&self, mut accepted: impl FnMut() -> Option<String>) {
        wait_until("the router's table", || {
            self.daemon.sessions().iter().any(|own| own["behind"] == 0)
        });
        let routes =
            [INVALID, VALID, NOT_FOUND].map(|route| format!("route {route} blackhole;")).concat();
        let _neighbour = Bird::start(&format!(
            "protocol device {{}}\nprotocol static {{ ipv4; {routes} }}\nprotocol bgp {{
                local 127.0.0.2 port {} as 64496; neighbor 127.0.0.1 port {} as 64500;
                strict bind on; multihop; connect delay time 1; connect retry time 1;
                ipv4 {{ import none; export all; next hop address 192.0.2.99; }};
            }}\n",
            free_address().port(),
            self.port
        ));
        // All three come in one UPDATE.
        wait_for("only the valid and the unknown route", || {
            accepted().filter(|shown| {
                shown.contains(VALID) && shown.contains(NOT_FOUND) && !shown.contains(INVALID)
            })
        });
    }
}

#[test]
fn bird_over_ssh_and_tcp() {
    for arguments in ["bird", "bird --transport tcp"] {
        let lab = Lab::new();
        let mut bird = Bird::start_bare(&format!(
            "router id 192.0.2.2;\nprotocol device {{}}\n{}protocol bgp {{
                local 127.0.0.1 port {} as 64500; neighbor 127.0.0.2 as 64496;
                strict bind on; multihop; passive on;
                ipv4 {{ import filter reject_invalid; import table on; export none; }};
            }}\n",
            lab.text(arguments),
            lab.port
        ));
        lab.expect_only_the_invalid_route_rejected(|| Some(bird.ask("show route table master4")));
    }
}

#[test]
fn frr() {
    let lab = Lab::new();
    let settings = [
        "remote-as 64496",
        "passive",
        "ebgp-multihop",
        "route-map REJECT-INVALID in",
        "soft-reconfiguration inbound",
    ];
    let neighbour = settings.map(|setting| format!(" neighbor 127.0.0.2 {setting}\n")).concat();
    let config =
        format!("{}router bgp 64500\n bgp router-id 192.0.2.2\n{neighbour}", lab.text("frr"));
    let mut frr = Frr::start(&config, lab.port);
    lab.expect_only_the_invalid_route_rejected(|| frr.ask("show bgp ipv4 unicast json"));
}

#[test]
fn gobgp() {
    let lab = Lab::new();
    let mut gobgp = Gobgp::start(&format!(
        "[global.config]\nas = 64500\nrouter-id = '192.0.2.2'\nport = {}\nlocal-address-list = ['127.0.0.1']\n{}\
         [[neighbors]]\n[neighbors.config]\nneighbor-address = '127.0.0.2'\npeer-as = 64496\n\
         [neighbors.transport.config]\npassive-mode = true\n",
        lab.port,
        lab.text("gobgp")
    ));
    lab.expect_only_the_invalid_route_rejected(|| gobgp.ask(&["global", "rib"]));
}

#[test]
fn openbgpd() {
    let lab = Lab::new();
    let neighbour = "neighbor 127.0.0.2 {\nremote-as 64496\nmultihop 2\npassive\n}\n";
    let mut bgpd = Openbgpd::start(
        64500,
        lab.port,
        &format!("{neighbour}{}allow from any\n", lab.text("openbgpd")),
    );
    lab.expect_only_the_invalid_route_rejected(|| Some(bgpd.show(&["rib"])?.to_string()));
}

#[test]
fn hardware_routers_get_the_address_and_a_missing_listener_is_named() {
    let lab = Lab::new();
    for router in ["iosxr", "junos", "sros", "eos"] {
        let text = lab.text(&format!("{router} --address 192.0.2.10"));
        assert!(
            text.contains("192.0.2.10")
                && text.contains(&lab.daemon.address("tcp").port().to_string()),
            "{text}"
        );
    }
    assert!(
        shell(&lab.daemon, "vrpd router-config gobgp --transport ssh -c vrpd.toml", 1)
            .contains("no listener fits")
    );
}
