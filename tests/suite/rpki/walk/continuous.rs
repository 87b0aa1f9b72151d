//! A daemon that follows RRDP servers on loopback.

use std::fs;
use std::time::Duration;

use super::{LEFT, NEW, RIGHT};
use crate::support::certs::Authority;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP};
use crate::support::export::{Table, vrp};
use crate::support::rrdp::Rrdp;
use crate::support::tree::Ca;
use crate::support::wait_until;
use crate::support::web::{Reply, Web};

/// A trust anchor and two CAs with a ROA each, all on servers of their own.
struct Rig {
    daemon: Daemon,
    servers: [Rrdp; 3],
    cas: [Ca; 3],
}

impl Rig {
    fn start(refresh: &str) -> Rig {
        let authority = Authority::new("web");
        let servers =
            [(); 3].map(|()| Rrdp::new(Web::https(authority.issue("127.0.0.1").server(None))));
        let [mut ta, mut left, mut right] = [0, 1, 2].map(|at| Ca {
            ipv4: ["10.0.0.0/8", "10.1.0.0/16", "10.2.0.0/16"][at].into(),
            ..Ca::new(["ta", "left", "right"][at], at)
                .at(&servers[at].place(), &servers[at].notify())
        });
        ta.certify("left.cer", &left);
        ta.certify("right.cer", &right);
        left.roa("a.roa", LEFT, "10.1.0.0/16");
        right.roa("a.roa", RIGHT, "10.2.0.0/16");
        servers[0].web.set("/ta.cer", Reply::ok(ta.self_signed()));
        let mut daemon = Daemon::new();
        fs::create_dir(daemon.dir().join("tals")).unwrap();
        fs::write(daemon.dir().join("tals/ta.tal"), ta.tal(&servers[0].web.url("/ta.cer")))
            .unwrap();
        fs::write(daemon.dir().join("web.pem"), authority.pem()).unwrap();
        daemon.configure(&format!(
            "{PROMPT_NOTIFY}{TCP}[[source]]\nname = 'rpki'\ntals = ['tals']\nrefresh = '{refresh}'\n\
             allow-local-hosts = true\nca-file = 'web.pem'\n"
        ));
        let mut rig = Rig { daemon, servers, cas: [ta, left, right] };
        (0..3).for_each(|at| rig.publish(at));
        rig.daemon.start();
        rig.daemon.wait_for_table();
        rig
    }

    fn publish(&mut self, at: usize) {
        self.servers[at].put(self.cas[at].issue_manifest());
        self.servers[at].commit();
    }

    fn repository(&self, at: usize) -> serde_json::Value {
        let status = self.daemon.status();
        let all = status["sources"][0]["validation"]["repositories"].as_array().unwrap();
        all.iter().find(|own| own["uri"] == self.servers[at].notify()).unwrap().clone()
    }
}

#[test]
fn a_change_reaches_routers_while_another_repository_stalls() {
    let mut rig = Rig::start("1s");
    let mut router = rig.daemon.router(2);
    assert_eq!(router.load().len(), 2);
    rig.servers[2].pace = Some(Duration::from_secs(5));
    rig.servers[2].announce();
    let asked = rig.servers[2].web.request_count();
    let others = rig.servers[1].web.request_count();
    wait_until("more polls of the other server", || {
        rig.servers[1].web.request_count() > others + 2
    });

    rig.cas[1].roa("a.roa", NEW, "10.1.0.0/16");
    rig.publish(1);
    let expected = Table::from([vrp("10.1.0.0/16", 16, NEW), vrp("10.2.0.0/16", 16, RIGHT)]);
    wait_until("the new ROA", || rig.daemon.router(2).load() == &expected);
    assert!(rig.servers[2].web.request_count() <= asked + 1);
    let served = rig.servers[1].web.served();
    assert!(served.iter().any(|(_, status)| *status == 304));
    assert_eq!(served.iter().filter(|(request, _)| request.target.contains("snapshot")).count(), 1);
    wait_until("the new serial", || rig.repository(1)["serial"] == 2);
}

#[test]
fn a_refresh_ends_with_every_change_served_and_every_failure_shown() {
    let mut rig = Rig::start("1h");
    rig.cas[1].files.remove("a.roa");
    rig.publish(1);
    rig.servers[2].fail();
    rig.daemon.request("POST", "/refresh");
    assert_eq!(rig.daemon.router(2).load(), &Table::from([vrp("10.2.0.0/16", 16, RIGHT)]));
    let failed = rig.repository(2);
    assert!(failed["error"].as_str().unwrap().contains("503"), "{failed}");
    assert!(failed["last_success"].is_u64() && failed["serial"] == 1, "{failed}");
}

#[test]
fn new_constraints_apply_without_a_reload_and_bad_ones_stop_nothing() {
    let mut rig = Rig::start("1s");
    let constraints = rig.daemon.dir().join("tals/ta.constraints");
    fs::write(&constraints, "deny 10.2.0.0/16\n").unwrap();
    wait_until("the constraint", || rig.daemon.router(2).load().len() == 1);
    fs::write(&constraints, "nonsense\n").unwrap();
    rig.daemon.wait_for_log("ta.constraints: line 1");
    rig.cas[1].roa("b.roa", NEW, "10.1.0.0/16");
    rig.publish(1);
    let expected = Table::from([LEFT, NEW].map(|asn| vrp("10.1.0.0/16", 16, asn)));
    wait_until("the new ROA", || rig.daemon.router(2).load() == &expected);
}

#[test]
fn lookup_names_the_roa_and_inspect_reads_the_cache_of_the_running_daemon() {
    let rig = Rig::start("1h");
    let uri = rig.cas[1].uri("a.roa").to_string();
    let answer = rig.daemon.request("GET", "/api/v1/validity/64496/10.1.0.0/16").1;
    let answer: serde_json::Value = serde_json::from_str(&answer).unwrap();
    let matched = &answer["validated_route"]["validity"]["VRPs"]["matched"];
    assert_eq!(matched[0]["sources"][0]["roas"], serde_json::json!([uri]));
    let vrpd =
        |line: &str| super::inspect::vrpd(rig.daemon.dir(), &format!("{line} --config vrpd.toml"));
    assert!(vrpd("lookup 10.1.2.0/24 1").1.contains(&format!("ROA {uri}")));
    assert!(vrpd("status --repositories").1.contains(&rig.servers[2].notify()));

    fs::write(rig.daemon.dir().join("a.roa"), &rig.cas[1].files["a.roa"]).unwrap();
    let (is_valid, text) = vrpd("inspect a.roa");
    assert!(is_valid && text.contains("verdict valid under the trust anchor ta"), "{text}");
}
