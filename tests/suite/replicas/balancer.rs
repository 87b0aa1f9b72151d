//! Routers behind the HAProxy of contrib/replicas, while its replicas die and restart.

use std::net::SocketAddr;

use rustix::process::Signal;

use super::*;
use crate::load::fleet::Fleet;
use crate::load::link::{Login, Target, USUAL_CIPHER};
use crate::peers::bird::Bird;
use crate::peers::process::Process;
use crate::peers::rtrclient::Follower;
use crate::peers::{Cache, Peer};
use crate::support::daemon::{PROMPT_NOTIFY, TCP};
use crate::support::export::numbered;
use crate::support::ssh::Key;
use crate::support::{DEADLINE, raise_descriptor_limit};

const ROUTERS: usize = 2000;
const NETWORK: &str = "127.83.27.";

/// All that is in front of the replicas and behind them.
struct Site {
    leader: Daemon,
    fleet: Fleet,
    bird: Bird,
    rtrclient: Follower,
    updates: u32,
}

impl Site {
    /// Publishes a table, and waits for every router to hold it.
    fn update(&mut self) {
        self.updates += 1;
        let table = numbered(self.updates..self.updates + 500);
        self.leader.publish(&table);
        let direct = Target { address: self.leader.address("tcp"), login: None };
        let answer = Fleet::new(&direct, &[], DEADLINE).unwrap().join(1, 1, None).unwrap();
        self.fleet.wait("the update", |fleet| fleet.all_hold(answer.held.content)).unwrap();
        self.bird.wait_for_table(&table);
        self.rtrclient.wait_for_table(&table);
    }
}

fn full_loads(replica: &Daemon) -> usize {
    let metrics = replica.request("GET", "/metrics").1;
    let (_, rest) = metrics.split_once("vrpd_sent_messages_total{kind=\"full\"} ").unwrap();
    rest.lines().next().unwrap().parse().unwrap()
}

#[test]
fn no_router_takes_a_full_load_through_a_crash_and_a_rolling_restart() {
    raise_descriptor_limit();
    let listen = TCP.replace("127.0.0.1:0", &format!("{NETWORK}10:8282"));
    let leader = Daemon::serving(&numbered(0..500), &[PROMPT_NOTIFY, &listen].concat());
    let [host_key, key] = ["host_key", "router"].map(|name| Key::generate(leader.path(name)));
    let mut replicas = [11, 12, 13].map(|host| {
        let config = include_str!("../../../contrib/replicas/replica.toml")
            .replace("192.0.2.11", &format!("{NETWORK}{host}"))
            .replace("192.0.2.", NETWORK)
            .replace("\"host_key\"", &format!("{:?}", host_key.path))
            .replace("retry = \"5s\"", "retry = '1s'\nnotify-interval = '0s'");
        let mut replica = Daemon::new();
        replica.write("routers.pub", key.public());
        replica.configure(&config);
        replica.start();
        catch_up(&replica, &leader);
        replica
    });
    let mut haproxy = Process::new("haproxy");
    let config = include_str!("../../../contrib/replicas/haproxy.cfg");
    haproxy.write("haproxy.cfg", &config.replace("192.0.2.", NETWORK));
    haproxy.spawn(haproxy.command("haproxy").args(["-db", "-f", "haproxy.cfg"]));
    let address: SocketAddr = format!("{NETWORK}1:8322").parse().unwrap();
    wait_until("HAProxy", || TcpStream::connect(address).is_ok());

    leader.write("known_hosts", format!("[{}]:8322 {}", address.ip(), host_key.public()));
    let cache =
        Cache::Ssh { address, key: key.path.clone(), known_hosts: leader.path("known_hosts") };
    let login = Login { user: "rpki".into(), key: key.path.clone(), cipher: USUAL_CIPHER };
    let mut fleet = Fleet::new(&Target { address, login: Some(login) }, &[], 2 * DEADLINE).unwrap();
    fleet.reconnects = true;
    fleet.join(ROUTERS, 64, None).unwrap();
    let (bird, rtrclient) = (Bird::connect(&cache), Follower::connect(&cache));
    let mut site = Site { leader, fleet, bird, rtrclient, updates: 0 };
    site.update();
    let mut loads = replicas.each_ref().map(full_loads);
    assert_eq!(loads.iter().sum::<usize>(), ROUTERS + 2);

    assert!(replicas[0].sessions().len() > ROUTERS / 4);
    replicas[0].stop(Signal::KILL);
    site.update();
    replicas[0].start();
    loads[0] = 0;
    for (place, replica) in replicas.iter_mut().enumerate() {
        assert!(vrpd(replica, "drain --over 3s").status.success());
        site.update();
        site.fleet.wait("the drain", |_| replica.status()["sessions"] == 0).unwrap();
        assert_eq!(full_loads(replica), loads[place]);
        replica.stop(Signal::TERM);
        // The last one comes back as a new machine.
        if place == 2 {
            std::fs::remove_dir_all(replica.path("state")).unwrap();
        }
        replica.start();
        wait_until("readiness", || replica.request("GET", "/readyz").0 == 200);
        site.update();
    }
    assert_eq!(replicas.each_ref().map(full_loads), [0; 3]);
    assert_eq!(site.fleet.answers.iter().filter(|answer| answer.is_full).count(), ROUTERS);
}
